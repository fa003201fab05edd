"""The fused operation's entry point, and its registration with torch."""

from typing import Any

import torch
from torch import Tensor

from ..reference import fused as reference
from ..runtime.modes import can_bypass_dispatcher
from ..settings import KERNEL_GRADIENTS, Operands, Settings, as_floats, check_settings
from ..specs.fused import Variant
from .backends import (
    BACKENDS,
    NATIVE,
    REFERENCE,
    fused_backend,
    may_launch,
    operations_backend,
    requested_backend,
    resolve,
)

# An operator's schema has no records, so the settings travel as two lists.
_REAL_FIELDS = [name for name, kind in Settings.__annotations__.items() if kind is float]
_INTEGER_FIELDS = [name for name in Settings._fields if name not in _REAL_FIELDS]


def fused(operands: Operands, settings: Settings) -> Tensor:
    """waveform -> frames -> FFT -> power -> banded filterbank -> none, log or root -> matrix.

    Returns ``(batch, features, frames)``, zero past each item's frames. Backward reads the lengths again.
    """
    if operands.waveform.dtype is torch.int16 and operations_backend(operands.window) is not NATIVE:
        # Only the C++ reads int16 in place.
        operands = operands._replace(waveform=as_floats(operands.waveform))
    backend = fused_backend(operands, settings)
    if backend is REFERENCE:
        return reference.fused(operands, settings)
    if can_bypass_dispatcher(operands.waveform, operands.window, operands.weights, operands.exponents, operands.matrix):
        return backend.fused().forward(operands, settings)
    return torch.ops.torchcep.fused(*operands, *packed(settings), backend.name)


def packed(settings: Settings) -> tuple[list[int], list[float]]:
    integers = [int(getattr(settings, name)) for name in _INTEGER_FIELDS]
    return integers, [getattr(settings, name) for name in _REAL_FIELDS]


def _unpacked(arguments: tuple[Any, ...]) -> tuple[Operands, Settings, str]:
    *tensors, integers, reals, backend = arguments
    settings = Settings(**dict(zip(_INTEGER_FIELDS + _REAL_FIELDS, [*integers, *reals], strict=True)))
    check_settings(settings)
    return Operands(*tensors), settings, backend


def _launcher(name: str, operands: Operands, settings: Settings, wanted: tuple[bool, ...] = ()) -> Any:
    if BACKENDS[name].needs_self_check:
        # A graph that was recorded on fake tensors has not had that check yet.
        resolve(name, operands.waveform.device, torch.float32, Variant.of(operands, settings, wanted))
    return BACKENDS[name].fused()


def _forward(*arguments: Any) -> Tensor:
    operands, settings, backend = _unpacked(arguments)
    return _launcher(backend, operands, settings).forward(operands, settings)


def _forward_shape(*arguments: Any) -> Tensor:
    operands, settings, _ = _unpacked(arguments)
    return operands.empty_features(settings)


def _backward(grad: Tensor, wanted: list[bool], *arguments: Any) -> tuple[Tensor, ...]:
    operands, settings, backend = _unpacked(arguments)
    if grad.shape != operands.output_shape(settings):
        raise ValueError(f"The gradient must have shape {operands.output_shape(settings)}, not {tuple(grad.shape)}.")
    return tuple(_launcher(backend, operands, settings, tuple(wanted)).backward(operands, settings, grad, wanted))


def _backward_shapes(grad: Tensor, wanted: list[bool], *arguments: Any) -> tuple[Tensor, ...]:
    operands, _, _ = _unpacked(arguments)
    return tuple(operands.empty_gradients(wanted))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    *tensors, integers, reals, backend = inputs
    ctx.save_for_backward(*tensors)
    ctx.constants, ctx.is_auto = (integers, reals, backend), requested_backend() == "auto"


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    arguments = (*ctx.saved_tensors, *ctx.constants)
    names = [name for name, needed in zip(Operands._fields, ctx.needs_input_grad, strict=False) if needed]
    (operands, settings, backend), wanted = _unpacked(arguments), [name in names for name in KERNEL_GRADIENTS]
    if torch.is_grad_enabled() or "window" in names:
        # The kernels have no second derivative, and no gradient for the window. The reference has both.
        backend = REFERENCE.name
    elif BACKENDS[backend].needs_self_check and ctx.is_auto:
        variant = Variant.of(operands, settings, tuple(wanted))
        variant = variant._replace(n_bands=int(variant.n_bands), n_features=int(variant.n_features))
        backend = resolve(
            "auto", operands.waveform.device, torch.float32, variant, checks=may_launch(operands.waveform)
        ).name
    if backend == REFERENCE.name:
        found = reference.gradients(operands, settings, grad, names)
    else:
        tensors = torch.ops.torchcep.fused_backward(grad, wanted, *arguments[:-1], backend)
        found = dict(zip(KERNEL_GRADIENTS, tensors, strict=True))
    return *(found[name] if name in names else None for name in Operands._fields), *(None for _ in ctx.constants)


_ARGUMENTS = (
    "Tensor waveform, Tensor? lengths, Tensor window, Tensor weights, Tensor spans, Tensor? exponents, "
    "Tensor? matrix, int[] integers, float[] reals, str backend"
)
torch.library.define("torchcep::fused", f"({_ARGUMENTS}) -> Tensor")
torch.library.impl("torchcep::fused", ("cpu", "cuda"), _forward)
torch.library.register_fake("torchcep::fused", _forward_shape)
torch.library.register_autograd("torchcep::fused", _differentiate, setup_context=_remember)
# It returns four tensors and not a list, since torch cannot batch an operator that returns a list (is_grads_batched).
torch.library.define(
    "torchcep::fused_backward", f"(Tensor grad, bool[] wanted, {_ARGUMENTS}) -> (Tensor, Tensor, Tensor, Tensor)"
)
torch.library.impl("torchcep::fused_backward", ("cpu", "cuda"), _backward)
torch.library.register_fake("torchcep::fused_backward", _backward_shapes)
