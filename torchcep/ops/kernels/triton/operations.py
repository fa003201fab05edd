"""Launches any `Operation`. The kernels take addresses, so every shape is checked here first."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...runtime import gpus
from ...settings import as_gradient, dense
from ...specs.fused import Fused
from ...specs.offsets import BoundedValues, Triangles
from ...specs.operation import Operation
from ...specs.simulation import Drawing, Mixing
from ...specs.tail import Tail
from ..backend import with_table_gradients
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
    first, shapes = inputs[0], operation.input_shapes(inputs[0].shape)
    lengths_at = 1 if isinstance(operation, Tail | Mixing) else -1
    # A Triton kernel takes no None, so absent lengths become a tensor that is never read.
    return [
        first.new_empty(shape, dtype=torch.int64)
        if each is None
        else dense("An input", each, shape, torch.int64 if place == lengths_at else torch.float32, first.device)
        for place, (each, shape) in enumerate(zip(inputs, shapes, strict=True))
    ]


def forward(operation: Operation, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
    if isinstance(operation, Fused):
        return fused.forward(operation.checked(inputs), operation.settings), None
    inputs = _checked(operation, inputs)
    results = empty_results(operation, inputs[0])
    with gpus.made_current(inputs[0].device):
        _LAUNCHERS[type(operation)].forward(operation, inputs, *results)
    return results


def backward(
    operation: Operation, inputs: Sequence[Tensor], extra: Tensor, grad: Tensor, wanted: Sequence[int]
) -> dict[int, Tensor]:
    if isinstance(operation, Fused):
        return fused.backward(operation.checked(inputs), operation.settings, grad, wanted)
    inputs, launcher = _checked(operation, inputs), _LAUNCHERS[type(operation)]
    grad = as_gradient(grad, inputs[0]).contiguous()
    with gpus.made_current(grad.device):
        return with_table_gradients(
            operation, inputs, wanted, partial(launcher.backward, operation, inputs, extra, grad)
        )
