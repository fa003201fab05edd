"""Launches any `Operation`. The kernels take addresses, so every shape is checked here first."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...runtime import gpus
from ...settings import as_gradient, dense
from ...specs.offsets import BoundedValues, Triangles
from ...specs.operation import Operation
from ...specs.simulation import Drawing, Mixing
from ...specs.tail import Tail
from . import degradation, offsets, tail
from .memory_plan import empty_results

_LAUNCHERS: dict[type, Any] = {
    Tail: tail,
    Drawing: degradation,
    Mixing: degradation,
    BoundedValues: offsets,
    Triangles: offsets,
}


def _checked(operation: Any, inputs: Sequence[Any]) -> list[Tensor]:
    first, shapes = inputs[0], operation.input_shapes(inputs[0].shape)
    lengths_at = 1 if isinstance(operation, Tail | Mixing) else -1
    # A Triton kernel takes no None, so absent lengths become a tensor that is never read.
    return [
        first.new_empty(shape, dtype=torch.int64)
        if each is None
        else dense("An input", each, shape, torch.int64 if place == lengths_at else torch.float32, first.device)
        for place, (each, shape) in enumerate(zip(inputs, shapes, strict=True))
    ]


def forward(operation: Operation, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    inputs = _checked(operation, inputs)
    results = empty_results(operation, inputs[0])
    with gpus.made_current(inputs[0].device):
        _LAUNCHERS[type(operation)].forward(operation, inputs, *results)
    return results


def backward(
    operation: Operation, inputs: Sequence[Tensor], extra: Tensor, grad: Tensor, wants_tables: bool
) -> tuple[Tensor, Tensor]:
    """The gradient of the first input; and those of the learnable tables, joined, or a tensor of no size."""
    inputs = _checked(operation, inputs)
    grad = as_gradient(grad, inputs[0]).contiguous()
    tables = grad.new_empty(sum(inputs[place].numel() for place in operation.learnable_tables() if wants_tables))
    with gpus.made_current(grad.device):
        first = _LAUNCHERS[type(operation)].backward(operation, inputs, extra, grad, tables if tables.numel() else None)
    return first, tables
