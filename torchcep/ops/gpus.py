"""What the GPU back ends ask of the machine."""

import functools
import importlib.util
import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch


def is_gpu(device: torch.device) -> bool:
    """ROCm's devices count: torch calls them "cuda" too."""
    return device.type == "cuda"


def is_nvidia() -> bool:
    return torch.version.hip is None


def is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()


def index_and_stream(device: torch.device) -> tuple[int, int]:
    stream = torch.cuda.current_stream(device)
    return stream.device.index, stream.cuda_stream


def made_current(device: torch.device) -> AbstractContextManager[Any]:
    """Triton launches on the current device's current stream."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


@functools.cache
def is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ModuleNotFoundError:
        return False


def why_no_triton(device: torch.device) -> str | None:
    is_interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if not (is_gpu(device) or is_interpreted):
        return f"the Triton kernels need a CUDA device (or TRITON_INTERPRET=1), and the input is on {device}"
    return None if is_installed("triton") else "Triton is not installed"


def why_no_cuda(device: torch.device) -> str | None:
    if not (is_gpu(device) and is_nvidia()):
        return f"the CUDA kernels need an NVIDIA GPU, and the input is on {device}"
    return None if is_installed("cuda.bindings") else "the package cuda-bindings is not installed"
