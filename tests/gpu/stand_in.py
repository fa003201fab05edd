"""Makes this process take its CPU for a GPU: the real compilers and launchers then feed the simulator.

It cannot be undone, and must come before Triton is imported, so tests run it in a process of its own.
"""

import collections
import ctypes
import hashlib
import importlib.util
import inspect
import os
import pickle
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import torch

from tests.gpu import ptx
from tests.gpu.memory import Memory
from tests.gpu.simulator import Launch
from torchcep._files.paths import atomic_path

_LAUNCH_FAILED = 719
_ON_LOAD = ctypes.CFUNCTYPE(ctypes.c_int)
_ON_LAUNCH = ctypes.CFUNCTYPE(
    *(ctypes.c_int, ctypes.c_int, ctypes.c_char_p, ctypes.c_int, ctypes.c_void_p),
    *(ctypes.POINTER(ctypes.c_uint), ctypes.POINTER(ctypes.c_void_p)),
)


class Module(NamedTuple):
    image: bytes
    text: str

    def resources(self):
        """By kernel: registers for each thread, and the bytes that spill from them."""
        import triton

        with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
            Path(file.name).write_bytes(self.image)
            usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True)
        found = re.findall(r"Function (\w+):\s+REG:(\d+) STACK:(\d+) SHARED:\d+ LOCAL:(\d+)", usage)
        return {name: (int(registers), int(stack) + int(local)) for name, registers, stack, local in found}

    def flaws(self):
        """TF32 would lose digits, and atomics would make sums differ from run to run."""
        return re.findall(r"\.tf32|\b(?:atom|red)\.", self.text)


class Launched(NamedTuple):
    name: str
    module: int
    device: int
    stream: int
    blocks: int
    shared_bytes: int
    # None where the kernel was not run.
    warp_instructions: int | None
    moved_bytes: int | None
    pair_conflicts: int | None


class StandIn:
    """`device` and `stream` are those that torch is said to be on. Unless it `executes`, launches are only recorded."""

    def __init__(self, folder, architecture):
        self.modules = []
        self._kernels, self._texts, self._loading = [], {}, None
        os.environ.update(TRITON_INTERPRET="0", TRITON_LIBCUDA_PATH=str(folder), XDG_CACHE_HOME=str(folder))
        os.environ.setdefault("TRITON_CACHE_DIR", str(folder / "triton"))
        self.library = _built_driver(folder)
        self._callbacks = {"on_load": _ON_LOAD(self._load), "on_launch": _ON_LAUNCH(self._launch)}
        for name, callback in self._callbacks.items():
            ctypes.c_void_p.in_dll(self.library, name).value = ctypes.cast(callback, ctypes.c_void_p).value
        self.set("architecture", architecture)
        self._connect_torchcep()
        self._connect_triton(architecture)
        self.reset()
        # What no kernel writes is then NaN, and shows.
        torch.use_deterministic_algorithms(True)

    def reset(self):
        self.launches, self.faults, self.device, self.stream, self.executes = [], [], 0, 0, True
        self._passed = []
        self.fail("")

    def set(self, name, value):
        ctypes.c_int.in_dll(self.library, name).value = value

    def fail(self, function, error=0):
        (ctypes.c_char * 64).in_dll(self.library, "failing_function").value = function.encode()
        self.set("failure", int(error))

    def parameter_bytes(self, launch):
        return sum(self._kernels[launch.module][launch.name].parameters.values())

    def _connect_torchcep(self):
        from cuda.bindings import driver

        from torchcep.ops.kernels.cpu import native
        from torchcep.ops.kernels.cuda import compiler
        from torchcep.ops.runtime import gpus

        gpus.is_gpu, native.missing = lambda device: device.type == "cpu", "the CPU stands for a GPU"
        gpus.index_and_stream = lambda device: (self.device, self.stream)
        compile_anew, load, data_ptr = compiler.compile_anew, driver.cuModuleLoadData, torch.Tensor.data_ptr

        def compile_and_keep_text(source, architecture):
            image, text = _cached(compile_anew, source, architecture)
            self._texts[image] = text.decode().rstrip("\0")
            return image, text

        def cuModuleLoadData(image):
            self._loading = Module(image, self._texts[image])
            return load(image)

        def pass_address(tensor):
            self._passed.append(tensor)
            return data_ptr(tensor)

        compiler.compile_anew, driver.cuModuleLoadData = compile_and_keep_text, cuModuleLoadData
        # A kernel may touch just those tensors whose addresses were taken since the last launch.
        torch.Tensor.data_ptr = pass_address

    def _connect_triton(self, architecture):
        import triton
        from triton.backends.nvidia.driver import CudaDriver

        def note_module(module, function, name, group, digest):
            files = {Path(path).suffix: Path(path) for path in group.values()}
            self._loading = Module(files[".cubin"].read_bytes(), files[".ptx"].read_text())

        # As torch would have.
        self.library.cuInit(0)
        active = CudaDriver()
        active.get_current_device, active.get_current_stream = lambda: self.device, lambda device: self.stream
        active.get_device_capability = lambda device: divmod(architecture, 10)
        triton.runtime.driver.set_active(active)
        triton.knobs.runtime.kernel_load_start_hook.add(note_module)

    def _load(self):
        self.modules.append(self._loading)
        self._kernels.append(ptx.parse(self._loading.text))
        return len(self.modules) - 1

    def _launch(self, module, name, device, stream, sizes, arguments):
        by_storage, passed, self._passed = collections.defaultdict(list), self._passed, []
        (*grid, threads, shared_bytes), counts = sizes[:4], (None, None, None)
        try:
            kernel = self._kernels[module][name.decode()]
            if self.executes:
                for tensor in (each for each in passed if each.numel()):
                    by_storage[tensor.untyped_storage().data_ptr()].append(tensor)
                values = [ctypes.string_at(arguments[at], size) for at, size in enumerate(kernel.parameters.values())]
                memories = [Memory.of_views(tensors) for tensors in by_storage.values()]
                done = Launch(kernel, grid, threads, shared_bytes, values, memories).run()
                counts = done.warp_instructions, done.moved_bytes(), done.pair_conflicts
        except Exception as error:
            self.faults.append(error)
            return _LAUNCH_FAILED
        self.launches.append(
            Launched(kernel.name, module, device, stream or 0, grid[0] * grid[1], shared_bytes, *counts)
        )
        return 0


def _cached(compile_anew, source, architecture):
    """Kept beside Triton's kernels, with the PTX that the package's own cache has no use for."""
    from cuda.bindings import nvrtc

    facts = source, architecture, nvrtc.nvrtcVersion(), inspect.getsource(inspect.getmodule(compile_anew))
    path = Path(os.environ["TRITON_CACHE_DIR"], "nvrtc", hashlib.sha256(repr(facts).encode()).hexdigest())
    if not path.exists():
        with atomic_path(path) as temporary:
            temporary.write_bytes(pickle.dumps(compile_anew(source, architecture)))
    return pickle.loads(path.read_bytes())


def _built_driver(folder):
    headers = Path(importlib.util.find_spec("triton").origin).parent / "backends/nvidia/include"
    source, library = Path(__file__).with_name("driver.cpp"), folder / "libcuda.so.1"
    options = "-std=c++17", "-shared", "-fPIC", "-Wall", "-Werror", "-Wl,-soname,libcuda.so.1"
    subprocess.run(["g++", *options, f"-I{headers}", source, "-o", library, "-ldl"], check=True)
    return ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
