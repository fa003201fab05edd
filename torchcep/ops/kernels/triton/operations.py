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


def _checked(operation: Operation, inputs: Sequence[Tensor], has_checked_tables: bool = False) -> list[Tensor]:
    lengths_at, device = 1 if isinstance(operation, Tail | Mixing) else -1, inputs[0].device
    checked, shapes = list(inputs), operation.input_shapes(inputs[0].shape)
    if len(shapes) != len(inputs):
        raise ValueError(f"{type(operation).__name__} takes {len(shapes)} inputs, not {len(inputs)}.")
    for place in range(2 if has_checked_tables else len(inputs)):
        dtype = torch.int64 if place == lengths_at else torch.float32
        checked[place] = dense("An input", inputs[place], shapes[place], dtype, device)
    return checked


def forward(operation: Operation, inputs: Sequence[Tensor], has_checked_tables: bool = False) -> tuple[Tensor, Tensor]:
    inputs = _checked(operation, inputs, has_checked_tables)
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
