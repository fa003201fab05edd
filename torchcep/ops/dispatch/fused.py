"""The fused operation's entry point, and its registration with torch."""

from typing import Any

import torch
from torch import Tensor

from ..kernels.backend import Backend
from ..reference import fused as reference
from ..runtime.modes import is_plain_gradient, is_unobserved, needs_gradient
from ..settings import KERNEL_GRADIENTS, Operands, Settings, as_floats, check_settings, checked_for_kernel
from ..specs.fused import Variant
from .backends import (
    BACKENDS,
    NATIVE,
    REFERENCE,
    candidates,
    fused_backend,
    may_launch,
    operations_backend,
    requested_backend,
    resolve,
    why_unsupported,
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
    if not is_unobserved(*operands):
        return torch.ops.torchcep.fused(*operands, *packed(settings), backend.name)
    if needs_gradient(*operands):
        return _Direct.apply(*operands, settings, backend, False)
    return backend.fused().forward(operands, settings)


class PreparedFused:
    """`fused` for many eager calls whose settings, shapes of tables and requested back end stay the same.

    The first call with each type of waveform chooses the back end. If the tables `are_fixed`, it alone checks them.
    """

    def __init__(self, settings: Settings, are_fixed: bool) -> None:
        self._settings, self._are_fixed = settings, are_fixed
        self._chosen: dict[tuple[torch.dtype, bool], tuple[Backend, Any, bool]] = {}

    def __call__(self, operands: Operands) -> Tensor:
        waveform, lengths = operands[:2]
        key, settings = (waveform.dtype, lengths is None), self._settings
        chosen = self._chosen.get(key) or self._choose(key, operands)
        if chosen is None or type(lengths) not in (Tensor, type(None)):
            return fused(operands, settings)
        backend, launcher, are_checked = chosen
        if needs_gradient(*operands):
            return _Direct.apply(*operands, settings, backend, are_checked)
        return launcher.forward(operands, settings, are_checked)

    def _choose(self, key: tuple[torch.dtype, bool], operands: Operands) -> tuple[Backend, Any, bool] | None:
        """A back end that "auto" takes for want of a better one is not kept, since the reason may pass."""
        if operands.waveform.dtype is torch.int16 and operations_backend(operands.window) is not NATIVE:
            return None
        backend = fused_backend(operands, self._settings)
        variant, offered = Variant.of(operands, self._settings), candidates(operands.waveform.device)
        best = next((each for each in offered if why_unsupported(each, variant) is None), None)
        if backend is REFERENCE or not (backend is best or backend.name == requested_backend()):
            return None
        tables = zip(operands[2:], checked_for_kernel(operands, self._settings)[2:], strict=True)
        self._chosen[key] = backend, backend.fused(), self._are_fixed and all(given is dense for given, dense in tables)
        return self._chosen[key]


class _Direct(torch.autograd.Function):
    """The operator's work without torch's dispatcher, which takes longer than the kernels on a GPU."""

    @staticmethod
    def forward(ctx: Any, *arguments: Any) -> Tensor:
        *tensors, settings, backend, has_checked_tables = arguments
        _keep_for_backward(ctx, tensors, settings, backend)
        return backend.fused().forward(Operands(*tensors), settings, has_checked_tables)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        return *_gradients(ctx, grad), None, None, None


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


def _keep_for_backward(ctx: Any, tensors: Any, settings: Settings, backend: Backend) -> None:
    ctx.save_for_backward(*tensors)
    ctx.constants = settings, backend, requested_backend() == "auto"


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    operands, settings, backend = _unpacked(inputs)
    _keep_for_backward(ctx, operands, settings, BACKENDS[backend])


def _gradients(ctx: Any, grad: Tensor) -> list[Tensor | None]:
    """One for each operand."""
    operands, (settings, backend, is_auto) = Operands(*ctx.saved_tensors), ctx.constants
    names = [name for name, needed in zip(Operands._fields, ctx.needs_input_grad, strict=False) if needed]
    wanted = [name in names for name in KERNEL_GRADIENTS]
    if torch.is_grad_enabled() or "window" in names:
        # The kernels have no second derivative, and no gradient for the window. The reference has both.
        backend = REFERENCE
    elif backend.needs_self_check:
        variant, waveform = Variant.of(operands, settings, tuple(wanted)), operands.waveform
        if type(variant.n_bands) is not int or type(variant.n_features) is not int:
            variant = variant._replace(n_bands=int(variant.n_bands), n_features=int(variant.n_features))
        name = "auto" if is_auto else backend.name
        backend = resolve(name, waveform.device, torch.float32, variant, checks=may_launch(waveform))
    if backend is REFERENCE:
        found = reference.gradients(operands, settings, grad, names)
    elif is_plain_gradient(grad) and is_unobserved(*operands):
        found = dict(zip(KERNEL_GRADIENTS, backend.fused().backward(operands, settings, grad, wanted), strict=True))
    else:
        tensors = torch.ops.torchcep.fused_backward(grad, wanted, *operands, *packed(settings), backend.name)
        found = dict(zip(KERNEL_GRADIENTS, tensors, strict=True))
    return [found[name] if name in names else None for name in Operands._fields]


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    return *_gradients(ctx, grad), None, None, None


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
