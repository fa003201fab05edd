"""Builds the kernel for Windows and macOS with Zig's clang, and runs the C++ checks of Windows under Wine."""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from torchcep.ops.kernels.cpu import native

SOURCES = Path(__file__).parents[4] / "torchcep/csrc"
INCLUDES = [f"-I{SOURCES / name}" for name in ("src", "extension")]
EXTENSION = [path for path in SOURCES.rglob("*.cpp") if path.stem != "no_threads"]
KERNELS = [path for path in EXTENSION if path.stem not in ("module", "operations", "signals")]
CHECKS = [Path(__file__).with_name(name) for name in ("kernel_check.cpp", "signal_check.cpp", "tail_check.cpp")]


def build(target, output, *arguments):
    compiler = [sys.executable, "-m", "ziglang", "c++", "-target", target]
    subprocess.run([*compiler, "-std=c++17", "-O3", "-g0", "-w", *INCLUDES, *arguments, "-o", output], check=True)
    return output


def test_the_checks_pass_on_windows(tmp_path):
    assert shutil.which("wine"), "Install Wine."
    program = build("x86_64-windows-gnu", tmp_path / "check.exe", *KERNELS, *CHECKS)
    settings = {"WINEPREFIX": str(tmp_path / "wine"), "WINEDEBUG": "-all"}
    result = subprocess.run(["wine", program], capture_output=True, text=True, env=os.environ | settings)
    assert result.returncode == 0 and "on plain threads" in result.stdout and "agrees" in result.stdout, result
    assert all(f"{name} with" in result.stdout for name in native.INSTRUCTION_SETS)


def test_the_checks_link_for_macos(tmp_path):
    """Unlike an extension, a program may leave no symbol open."""
    assert build("aarch64-macos", tmp_path / "check", *KERNELS, *CHECKS).read_bytes().startswith(b"\xcf\xfa\xed\xfe")


def test_the_extension_links_for_macos(tmp_path):
    # Under the stable ABI, this Python's headers serve any system with the same sizes of integers.
    python = [f"-I{sysconfig.get_path('include')}", "-DPy_LIMITED_API=0x030B0000", "-undefined", "dynamic_lookup"]
    extension = build("aarch64-macos", tmp_path / "kernel.so", "-shared", *python, *EXTENSION)
    assert b"_PyInit__kernel" in extension.read_bytes()
