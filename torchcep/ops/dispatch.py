"""The fused operation's entry point, and its registration with torch."""

from typing import Any

import torch
from torch import Tensor

from . import reference
from .backends import can_bypass_dispatcher, choose_backend
from .cpu import native
from .cuda import safety
from .settings import Operands, Settings, check_settings

_N_TENSORS = len(Operands._fields)
_N_INTEGERS = Settings._fields.index("preemphasis")


def fused(operands: Operands, settings: Settings) -> Tensor:
    """waveform -> frames -> FFT -> power -> banded filterbank -> none, log or root -> matrix.

    Returns ``(batch, features, frames)``, zero past each item's frames.
    """
    backend = choose_backend(operands, settings)
    if backend == "reference":
        return reference.fused(operands, settings)
    if can_bypass_dispatcher(*operands.differentiable()):
        return _launcher(backend).forward(operands, settings)
    integers, reals = [int(value) for value in settings[:_N_INTEGERS]], list(settings[_N_INTEGERS:])
    return torch.ops.torchcep.fused(*operands, integers, reals, backend)


class FusedWithFixedTables:
    """For a stream's many small calls: the tables are computed and checked once, and carry no gradient."""

    def __init__(self, operands: Operands, settings: Settings) -> None:
        operands = Operands._make(None if tensor is None else tensor.detach() for tensor in operands)
        is_native = choose_backend(operands, settings) == "native" and can_bypass_dispatcher(operands.waveform)
        self._run = native.forward_checked if is_native else fused
        self._tables = (native.checked(operands, settings) if is_native else operands)[2:]

    def __call__(self, waveform: Tensor, settings: Settings) -> Tensor:
        return self._run(Operands(waveform, None, *self._tables), settings)


def _launcher(backend: str) -> Any:
    return native if backend == "native" else safety.launcher()


def _unpack(arguments: tuple[Any, ...]) -> tuple[Operands, Settings, str]:
    integers, reals, backend = arguments[_N_TENSORS:]
    settings = Settings(*integers, *reals)
    check_settings(settings)
    return Operands(*arguments[:_N_TENSORS]), settings, backend


def _forward(*arguments: Any) -> Tensor:
    operands, settings, backend = _unpack(arguments)
    return _launcher(backend).forward(operands, settings)


def _forward_shape(*arguments: Any) -> Tensor:
    operands, settings, _ = _unpack(arguments)
    return operands.window.new_empty(operands.output_shape(settings))


def _backward(grad: Tensor, wanted: list[bool], *arguments: Any) -> list[Tensor]:
    operands, settings, backend = _unpack(arguments)
    if grad.shape != operands.output_shape(settings):
        raise ValueError(f"The gradient must have shape {operands.output_shape(settings)}, not {tuple(grad.shape)}.")
    return _launcher(backend).backward(operands, settings, grad, wanted)


def _backward_shapes(grad: Tensor, wanted: list[bool], *arguments: Any) -> list[Tensor]:
    return _unpack(arguments)[0].empty_gradients(wanted)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(*inputs[:_N_TENSORS])
    ctx.constants = inputs[_N_TENSORS:]


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    arguments = (*ctx.saved_tensors, *ctx.constants)
    wanted = [bool(ctx.needs_input_grad[place]) for place in (0, 3, 5, 6)]
    if torch.is_grad_enabled():
        # create_graph=True: the kernels have no second derivative, and the reference has.
        found = reference.gradients(*_unpack(arguments)[:2], grad, wanted)
    else:
        found = torch.ops.torchcep.fused_backward(grad, wanted, *arguments)
    waveform, weights, exponents, matrix = (
        tensor if want else None for tensor, want in zip(found, wanted, strict=True)
    )
    return waveform, None, None, weights, None, exponents, matrix, None, None, None


_ARGUMENTS = (
    "Tensor waveform, Tensor? lengths, Tensor window, Tensor weights, Tensor spans, Tensor? exponents, "
    "Tensor? matrix, int[] integers, float[] reals, str backend"
)
torch.library.define("torchcep::fused", f"({_ARGUMENTS}) -> Tensor")
torch.library.impl("torchcep::fused", ("cpu", "cuda"), _forward)
torch.library.register_fake("torchcep::fused", _forward_shape)
torch.library.register_autograd("torchcep::fused", _differentiate, setup_context=_remember)
torch.library.define("torchcep::fused_backward", f"(Tensor grad, bool[] wanted, {_ARGUMENTS}) -> Tensor[]")
torch.library.impl("torchcep::fused_backward", ("cpu", "cuda"), _backward)
torch.library.register_fake("torchcep::fused_backward", _backward_shapes)
