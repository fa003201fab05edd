"""Which back end serves a call."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, get_args

import torch
from torch import Tensor

from .._checks import choice
from . import gpus
from .cpu import native
from .modes import needs_plain_torch
from .settings import CPU

Backend = Literal["auto", "reference", "native", "triton", "cuda"]
BACKENDS = get_args(Backend)


class _Request(threading.local):
    name = choice("TORCHCEP_BACKEND", os.environ.get("TORCHCEP_BACKEND") or "auto", BACKENDS)


_request = _Request()


@contextmanager
def use_backend(name: Backend) -> Iterator[None]:
    """A context in which this thread's front-ends run on one back end.

    A named back end that cannot do the work raises ``RuntimeError``; it never falls back.

    Args:
        name: ``"auto"``; ``"native"``, the C++ kernels; ``"cuda"``, the CUDA kernel, with the later stages as under
            ``"auto"``; ``"triton"``; or ``"reference"``, plain PyTorch.
    """
    previous, _request.name = _request.name, choice("backend", name, BACKENDS)
    try:
        yield
    finally:
        _request.name = previous


def requested_backend() -> str:
    return _request.name


def has_native_loops(values: Tensor) -> bool:
    """Whether the C++ loops along time can take these values."""
    return (
        native.missing is None
        and _request.name != "reference"
        and values.is_cpu
        and values.dtype is torch.float32
        and not needs_plain_torch()
    )


def operations_backend(values: Tensor) -> str | None:
    """Whose kernels should take the work before and after the fused operation: "native", "triton" or nobody's."""
    name = _request.name
    if name == "reference" or values.dtype is not torch.float32 or needs_plain_torch():
        return None
    device = CPU if values.is_cpu else values.device
    if name == "triton" or (name != "native" and gpus.is_gpu(device)):
        return "triton"
    return "native" if device is CPU and native.missing is None else None
