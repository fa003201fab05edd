"""Builds the CPU kernel. Everything else about the package is in pyproject.toml."""

import subprocess
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

SOURCES = Path("torchcep/csrc")
# The kernels round by adding a large number, which a -ffast-math in CFLAGS would optimise away.
FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-fast-math", "-fno-math-errno", "-ffp-contract=fast", "-fvisibility=hidden"]
# Free-threaded Python has no stable ABI yet.
IS_FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))

kernel = Extension(
    "torchcep.ops.kernels.cpu._kernel",
    # Unlike the C library, the extension has threads.
    sources=sorted(path.as_posix() for path in SOURCES.glob("*/*/*.cpp") if path.stem != "no_threads"),
    depends=sorted(path.as_posix() for path in SOURCES.rglob("*.h")),
    language="c++",
    extra_compile_args=FLAGS,
    define_macros=[("Py_GIL_DISABLED", "1") if IS_FREE_THREADED else ("Py_LIMITED_API", "0x030B0000")],
    py_limited_api=not IS_FREE_THREADED,
    # Without a compiler the install goes on, and the layers run on the reference back end.
    optional=True,
)


class BuildWithClang(build_ext):
    """For Windows. MSVC lacks the kernel's vector types, so pip fetches the clang that comes with Zig."""

    def build_extension(self, extension: Extension) -> None:
        target = Path(self.get_ext_fullpath(extension.name))
        processor = "aarch64" if self.plat_name == "win-arm64" else "x86_64"
        python = f"python3{sys.version_info.minor}t" if IS_FREE_THREADED else "python3"
        # The linker leaves other files beside its output, which must not reach the wheel.
        built = Path(self.build_temp, target.name)
        for folder in (built.parent, target.parent):
            folder.mkdir(parents=True, exist_ok=True)
        command = [
            *(sys.executable, "-m", "ziglang", "c++", "-target", f"{processor}-windows-gnu", "-shared", "-s", *FLAGS),
            *(f"-D{name}={value}" for name, value in extension.define_macros),
            *(f"-I{folder}" for folder in self.include_dirs),
            *extension.sources,
            *(str(Path(sys.base_prefix, "libs", f"{python}.lib")), "-o", str(built)),
        ]
        if subprocess.run(command).returncode:
            raise CompileError("clang could not build the kernel")
        self.copy_file(str(built), str(target))


setup(
    ext_modules=[kernel],
    cmdclass={"build_ext": BuildWithClang} if sys.platform == "win32" else {},
    options={} if IS_FREE_THREADED else {"bdist_wheel": {"py_limited_api": "cp311"}},
)
