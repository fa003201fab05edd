"""What the GPU back ends ask of the machine."""

import functools
import importlib.util
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from .torch_internals import current_stream

_ALREADY_CURRENT = nullcontext()


def is_gpu(device: torch.device) -> bool:
    """ROCm's devices count: torch calls them "cuda" too."""
    return device.type == "cuda"


def is_nvidia() -> bool:
    return torch.version.hip is None


def is_capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()


def index_and_stream(device: torch.device) -> tuple[int, int]:
    """For a tensor's device, which always has an index."""
    return device.index, current_stream(device.index)


def made_current(device: torch.device) -> AbstractContextManager[Any]:
    """Triton launches on the current device's current stream."""
    is_current = device.index is None or device.index == torch.cuda.current_device()
    return _ALREADY_CURRENT if is_current else torch.cuda.device(device)


@functools.cache
def is_installed(module: str) -> bool:
    try:
        return importlib.util.find_spec(module) is not None
    except ModuleNotFoundError:
        return False
