"""What `info` prints."""

import contextlib
import platform
from importlib import metadata

import torch

from .._version import __version__
from ..core.inspection import plan_of
from ..frontends import MFCC
from ..ops.dispatch.backends import choose, requested_backend
from ..ops.kernels.cpu import native
from ..ops.specs.fused import Fused


def _native_status() -> str:
    if native.missing:
        return f"not available: {native.missing}"
    threads = f"threads: {torch.get_num_threads()} ({native.kernel.thread_pool()})"
    return f"available, using {native.instruction_set()} (of {', '.join(native.INSTRUCTION_SETS)}), {threads}"


def _gpu_libraries() -> str:
    versions = [f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"]
    for package in ("triton", "cuda-bindings"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(f"{package} {metadata.version(package)}")
    return ", ".join(versions)


def _gpu_status(backend: str, device: torch.device) -> str:
    try:
        choose(backend, Fused(plan_of(MFCC()).settings, 23, 13, torch.float32, False), device)
    except RuntimeError as error:
        return f"not available: {error}"
    return "available, and its MFCC agrees with the reference"


def describe_machine() -> None:
    print(
        f"torchcep {__version__}, torch {torch.__version__}, Python {platform.python_version()}, {platform.machine()}"
    )
    print(f"back end asked for: {requested_backend()}")
    print(f"cpu: served by {'reference' if native.missing else 'native'}")
    print(f"native: {_native_status()}")
    if not torch.cuda.is_available():
        print("cuda, triton: not available: there is no CUDA device")
    for index in range(torch.cuda.device_count()):
        device, properties = torch.device("cuda", index), torch.cuda.get_device_properties(index)
        print(f"{device}: {properties.name}, sm_{properties.major}{properties.minor}, {_gpu_libraries()}")
        for backend in ("cuda", "triton"):
            print(f"  {backend}: {_gpu_status(backend, device)}")
    print("reference: available on every device; also serves float64, export, and other FFT sizes")
