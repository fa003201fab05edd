"""Launches an `Operation` on the C++ kernels. They take addresses, so every shape is checked here first."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import steps
from ..cpu import native
from ..offsets import BoundedValues, Triangles
from ..operation import Operation
from ..program import Program
from ..settings import CPU, NO_LENGTHS, Counting, dense
from .graph import Graph, graph_of

KINDS = (Program, BoundedValues, Triangles)


def checked_floats(tensors: Sequence[Tensor], shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    return [dense("An input", tensor, shape, torch.float32, CPU) for tensor, shape in zip(tensors, shapes, strict=True)]


def addresses(tensors: Sequence[Tensor]) -> tuple[int, ...]:
    return tuple(map(Tensor.data_ptr, tensors))


def empty_results(operation: Operation, first: Tensor) -> tuple[Tensor, Tensor]:
    """A program keeps nothing for backward, which runs each item forward again."""
    if isinstance(operation, Program):
        return first.new_empty(first.shape[0], operation.layout().n_out, first.shape[2]), first.new_empty(0)
    return operation.empty_results(first)


def run_tree(
    tree: steps.Node, tables: Sequence[Tensor], values: Tensor, lengths: Tensor | None, counting: Counting
) -> Tensor:
    batch, n_in, frames = values.shape
    graph = graph_of(tree, n_in, False)
    result = values.new_empty((batch, graph.n_out, frames))
    _run_graph(graph, tables, values, lengths, counting, result)
    return result


def forward(operation: Any, inputs: Sequence[Tensor]) -> tuple[Tensor, Tensor | None]:
    if isinstance(operation, Program):
        return run_tree(operation.tree, inputs[2:], inputs[0], inputs[1], operation.counting), None
    inputs = checked_floats(inputs, operation.input_shapes(inputs[0].shape))
    if isinstance(operation, Triangles):
        weights, spans = operation.empty_results(inputs[0])
        native.kernel.triangles(operation, *addresses(inputs), weights.data_ptr(), spans.data_ptr(), False)
        return weights, spans
    return _bounded_values(operation, inputs, 0), None


def backward(
    operation: Any, inputs: Sequence[Tensor], extra: Tensor, grad: Tensor, wants_tables: bool
) -> tuple[Tensor, Tensor]:
    """The gradient of the first input; and those of the learnable tables, joined, or a tensor of no size."""
    first = inputs[0]
    tables = first.new_empty(sum(inputs[place].numel() for place in operation.learnable_tables() if wants_tables))
    if isinstance(operation, Program):
        graph, grad_first = graph_of(operation.tree, first.shape[1], True), first.new_empty(first.shape)
        (grad,) = checked_floats([grad], [(first.shape[0], graph.n_out, first.shape[2])])
        gradients = grad.data_ptr(), tables.data_ptr() if len(tables) else 0
        _run_graph(graph, inputs[2:], first, inputs[1], operation.counting, grad_first, gradients)
        return grad_first, tables
    shape = operation[:2] if isinstance(operation, Triangles) else first.shape
    *inputs, grad = checked_floats([*inputs, grad], [*operation.input_shapes(first.shape), shape])
    if isinstance(operation, BoundedValues):
        return _bounded_values(operation, inputs, grad.data_ptr()), tables
    grad_first = torch.empty_like(inputs[0])
    native.kernel.triangles(operation, *addresses(inputs), grad.data_ptr(), grad_first.data_ptr(), True)
    return grad_first, tables


def _run_graph(
    graph: Graph,
    tables: Sequence[Tensor],
    values: Tensor,
    lengths: Tensor | None,
    counting: Counting,
    out: Tensor,
    gradients: tuple[int, int] = (0, 0),
) -> None:
    """Backward has the addresses of the result's gradient, and of the tables' if those are wanted."""
    shape = values.shape
    values, *tables = checked_floats([values, *tables], [shape, *graph.shapes])
    if lengths is not None:
        lengths = dense("lengths", lengths, (shape[0],), torch.int64, CPU)
    native.kernel.run_graph(
        graph.native,
        (values.data_ptr(), 0 if lengths is None else lengths.data_ptr(), *shape),
        NO_LENGTHS if lengths is None else counting,
        addresses(tables + graph.constants),
        out.data_ptr(),
        *gradients,
        native.selected,
        torch.get_num_threads(),
    )


def _bounded_values(operation: BoundedValues, inputs: Sequence[Tensor], grad: int) -> Tensor:
    out, high = torch.empty_like(inputs[0]), operation.high
    native.kernel.bounded_values(out.numel(), high is None, high or 0.0, *addresses(inputs), grad, out.data_ptr())
    return out
