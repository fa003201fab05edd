"""Launches any `Operation`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...runtime import gpus
from ...settings import Operands, as_gradient
from ...specs.fused import Fused
from ...specs.offsets import BoundedValues, Triangles
from ...specs.operation import Operation
from ...specs.simulation import Drawing, Mixing
from ...specs.tail import Tail
from ..backend import with_table_gradients
from ..checks import dense_inputs, dense_operands
from . import degradation, fused, offsets, tail
from .memory_plan import empty_results

_LAUNCHERS: dict[type, Any] = {
    Tail: tail,
    Drawing: degradation,
    Mixing: degradation,
    BoundedValues: offsets,
    Triangles: offsets,
}


def _checked(operation: Any, inputs: Sequence[Any]) -> list[Tensor]:
    first, has_lengths = inputs[0], type(operation) in (Tail, Mixing)
    expected = [("An input", torch.float32, shape) for shape in operation.input_shapes(first.shape)]
    if has_lengths:
        expected[1] = "lengths", torch.int64, first.shape[:1]
    dense = dense_inputs(inputs, expected, first.device)
    if has_lengths and dense[1] is None:
        # A Triton kernel takes no None, so absent lengths become a tensor that is never read.
        dense[1] = first.new_empty(first.shape[0], dtype=torch.int64)
    return dense


def forward(operation: Operation, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
    if isinstance(operation, Fused):
        return fused.forward(Operands(*dense_operands(operation, inputs)), operation.settings), None
    inputs = _checked(operation, inputs)
    results = empty_results(operation, inputs[0])
    with gpus.made_current(inputs[0].device):
        _LAUNCHERS[type(operation)].forward(operation, inputs, *results)
    return results


def backward(
    operation: Operation, inputs: Sequence[Tensor], extra: Tensor, grad: Tensor, wanted: Sequence[int]
) -> dict[int, Tensor]:
    if isinstance(operation, Fused):
        return fused.backward(Operands(*dense_operands(operation, inputs)), operation.settings, grad, wanted)
    inputs, launcher = _checked(operation, inputs), _LAUNCHERS[type(operation)]
    grad = as_gradient(grad, inputs[0]).contiguous()
    with gpus.made_current(grad.device):
        return with_table_gradients(
            operation, inputs, wanted, partial(launcher.backward, operation, inputs, extra, grad)
        )
