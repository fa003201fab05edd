"""While an exporter or a tracer records, spells out the calls that some converter or runtime gets wrong or lacks.

So the stages, a user's too, can be written as PyTorch is usually written.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .modes import is_recording_for_elsewhere


def _where(condition: Tensor, *choices: Any) -> Any:
    """Core ML takes no number in place of a tensor."""
    if not choices:
        return NotImplemented
    dtype = torch.result_type(*choices)
    return torch.where(condition, *(_as_tensor(choice, dtype, condition.device) for choice in choices))


def _as_tensor(value: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
    return value if isinstance(value, Tensor) else torch.full((), value, dtype=dtype, device=device)


def _remainder(values: Tensor, divisor: Any) -> Tensor:
    """Some runtimes give it the sign of the dividend, as C does. Whole numbers must not be negative."""
    if values.is_floating_point():
        return values - (values / divisor).floor() * divisor
    return _still_whole(values % divisor)


def _quotient(values: Tensor, divisor: Any) -> Tensor:
    is_unchanged = isinstance(divisor, int) and divisor == 1 and not values.is_floating_point()
    return values.clone() if is_unchanged else _still_whole(values // divisor)


def _still_whole(values: Tensor) -> Tensor:
    """Core ML's converter makes floats of whole numbers that it divides, and then refuses them as indices.

    The results are counts of samples or frames, which fit in 32 bits.
    """
    return values.int().long() if values.dtype is torch.int64 else values


def _add(first: Tensor, second: Any, *, alpha: float = 1, out: Tensor | None = None) -> Tensor:
    """Core ML refuses `alpha`, and ExecuTorch can give it to the wrong term."""
    return NotImplemented if alpha == 1 or out is not None else first + alpha * second


def _both(first: Tensor, second: Any) -> Tensor:
    return torch.logical_and(first, second) if _are_flags(first, second) else NotImplemented


def _either(first: Tensor, second: Any) -> Tensor:
    return torch.logical_or(first, second) if _are_flags(first, second) else NotImplemented


def _are_flags(*values: Any) -> bool:
    return all(isinstance(value, Tensor) and value.dtype is torch.bool for value in values)


def _clamp(values: Tensor, least: Any = None, most: Any = None) -> Tensor:
    """Core ML's converter clamps only floats by floats."""
    if values.is_floating_point():
        return values.clamp(*(float(bound) if isinstance(bound, int) else bound for bound in (least, most)))
    if values.dtype is not torch.int64 or isinstance(least, float) or isinstance(most, float):
        return NotImplemented
    if least is not None:
        values = torch.maximum(values, _as_tensor(least, values.dtype, values.device))
    # ONNX's optimiser can break a graph that has a minimum of a maximum twice.
    return values if most is None else values - _clamp(values - most, 0)


def _unflatten(values: Tensor, dim: int, sizes: Any) -> Tensor:
    """The older ONNX exporter writes the example's sizes into the graph."""
    if not torch.jit.is_tracing():
        return NotImplemented
    return values.reshape(*values.shape[:dim], *sizes, *values.shape[dim % values.ndim + 1 :])


def _narrow(values: Tensor, dim: int, start: Any, length: Any) -> Tensor:
    """Core ML's converter takes a free length only in a slice."""
    if not torch.jit.is_tracing() or start < 0:
        return NotImplemented
    return values[(*[slice(None)] * (dim % values.ndim), slice(start, start + length))]


def _expm1(values: Tensor) -> Tensor:
    """ONNX has none, and subtracting 1 would cancel."""
    return (values / 2).tanh() * (values.exp() + 1)


# Each may return NotImplemented, which leaves the call as it is.
_SPELLINGS: dict[Any, Callable[..., Tensor]] = {
    Tensor.mT.__get__: lambda values: values.transpose(-1, -2),  # type: ignore[attr-defined]
    torch.where: _where,
    Tensor.remainder: _remainder,
    Tensor.__and__: _both,
    Tensor.__or__: _either,
    Tensor.clamp: _clamp,
    Tensor.clamp_min: _clamp,
    Tensor.clamp_max: lambda values, most: _clamp(values, None, most),
    Tensor.unflatten: _unflatten,
    Tensor.narrow: _narrow,
    torch.expm1: _expm1,
    Tensor.__floordiv__: _quotient,
    torch.add: _add,
}


class _PlainOperators(TorchFunctionMode):
    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        spelling, kwargs = _SPELLINGS.get(function), kwargs or {}
        is_known = spelling is not None and kwargs.keys() <= (spelling.__kwdefaults__ or {}).keys()
        result = spelling(*args, **kwargs) if spelling and is_known else NotImplemented
        return function(*args, **kwargs) if result is NotImplemented else result


def plain_operators() -> AbstractContextManager[Any]:
    """It does nothing outside a recording, or in a strict export, which takes the calls as they are written."""
    applies = is_recording_for_elsewhere() and not torch.compiler.is_dynamo_compiling()
    return _PlainOperators() if applies else nullcontext()
