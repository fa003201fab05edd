"""Which back end serves a call."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._checks import choice
from .cpu import native
from .cuda import safety
from .settings import Operands, Settings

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


def needs_plain_torch() -> bool:
    """Whether a graph for use elsewhere, or a transform that the kernels have no rule for, is under way."""
    if torch.compiler.is_compiling():
        return torch.compiler.is_exporting()
    return torch._C._is_tracing() or torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def can_bypass_dispatcher(signal: Tensor, *others: Tensor | None) -> bool:
    """Whether nothing needs to see the call: torch's dispatcher costs more than a second of audio does."""
    if torch.compiler.is_compiling() or type(signal) is not Tensor or torch._C._len_torch_dispatch_stack():
        return False
    if not torch.is_grad_enabled():
        return True
    return not signal.requires_grad and not any(other is not None and other.requires_grad for other in others)


def _resolve(name: str, device: torch.device, dtype: torch.dtype, n_bands: int, n_features: int, *settings: Any) -> str:
    backend = name if name != "auto" else "native" if device.type == "cpu" else "triton"
    obstacle: str | None
    if dtype is not torch.float32:
        obstacle, expected = f"it computes in float32, not {dtype}", True
    elif backend == "native":
        obstacle = native.obstacle(device, Settings._make(settings))
        expected = obstacle != native.missing
    else:
        obstacle = safety.obstacle(device, Settings._make(settings), n_bands, n_features)
        expected = device.type == "meta"
    if obstacle is None:
        return backend
    if name != "auto":
        raise RuntimeError(f"The {name} back end cannot do this work: {obstacle}.")
    if not expected and obstacle not in _warned:
        _warned.add(obstacle)
        warnings.warn(f"torchcep uses its slower reference back end: {obstacle}.", RuntimeWarning, stacklevel=2)
    return "reference"


# What torch.compiler.assume_constant_result does, without the second that importing the compiler takes.
_resolve._dynamo_marked_constant = True  # type: ignore[attr-defined]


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
        from torch.fx.experimental.symbolic_shapes import guard_scalar

        # With dynamic=True even these arrive as symbols.
        constants = tuple(map(guard_scalar, constants))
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
