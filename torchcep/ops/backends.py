"""Which back end serves a call."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .._checks import choice
from .cpu import native
from .cuda import safety
from .modes import needs_plain_torch
from .settings import Operands, Settings
from .torch_internals import constant_under_compile, specialized

BACKENDS = ("auto", "reference", "native", "triton")


class _Request(threading.local):
    name = choice("TORCHCEP_BACKEND", os.environ.get("TORCHCEP_BACKEND") or "auto", BACKENDS)


_request = _Request()
_warned: set[str] = set()


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Runs this thread's front-ends on ``"auto"``, ``"reference"``, ``"native"`` or ``"triton"``.

    A named back end that cannot do the work raises ``RuntimeError``; it never falls back.
    """
    previous, _request.name = _request.name, choice("backend", name, BACKENDS)
    try:
        yield
    finally:
        _request.name = previous


def requested_backend() -> str:
    return _request.name


@constant_under_compile
def _resolve(name: str, device: torch.device, dtype: torch.dtype, n_bands: int, n_features: int, *settings: Any) -> str:
    backend = name if name != "auto" else "native" if device.type == "cpu" else "triton"
    reason: str | None
    if dtype is not torch.float32:
        reason, expected = f"it computes in float32, not {dtype}", True
    elif backend == "native":
        reason = native.why_unusable(device, Settings(*settings))
        expected = reason != native.missing
    else:
        reason = safety.why_unusable(device, Settings(*settings), n_bands, n_features)
        expected = device.type == "meta"
    if reason is None:
        return backend
    if name != "auto":
        raise RuntimeError(f"The {name} back end cannot do this work: {reason}.")
    if not expected and reason not in _warned:
        _warned.add(reason)
        warnings.warn(f"torchcep uses its slower reference back end: {reason}.", RuntimeWarning, stacklevel=2)
    return "reference"


def choose_backend(operands: Operands, settings: Settings) -> str:
    name = _request.name
    if name == "reference":
        return name
    if needs_plain_torch():
        if name == "auto":
            return "reference"
        raise RuntimeError(f"The {name} back end cannot be exported, traced or used under torch.func. Use 'auto'.")
    weights, matrix = operands.weights, operands.matrix
    usual = name != "triton" and operands.waveform.is_cpu and weights.dtype is torch.float32
    if usual and native.missing is None and settings.n_fft in native.FFT_SIZES:
        return "native"
    constants: tuple[Any, ...] = (weights.shape[0], 0 if matrix is None else matrix.shape[0], *settings)
    if torch.compiler.is_compiling():
        constants = tuple(map(specialized, constants))
    return _resolve(name, operands.waveform.device, weights.dtype, *constants)


def has_native_loops(values: Tensor) -> bool:
    """Whether the C++ loops along time can take these values."""
    return (
        native.missing is None
        and _request.name != "reference"
        and values.is_cpu
        and values.dtype is torch.float32
        and not needs_plain_torch()
    )
