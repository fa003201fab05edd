"""Launches any `Operation`."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...reference.stacking import strided_count
from ...settings import CPU, NO_LENGTHS, dense, empty_frames
from ...specs.offsets import BoundedValues, Triangles
from ...specs.simulation import Mixing
from ...specs.tail import Tail
from . import degradation, native
from .graph import Graph, graph_of
from .native import addresses, checked_floats


def forward(operation: Any, inputs: Sequence[Any], has_checked_tables: bool = False) -> tuple[Tensor, Tensor | None]:
    if isinstance(operation, Tail):
        return _tail_forward(operation, inputs, has_checked_tables), None
    if isinstance(operation, Mixing):
        return degradation.mix(operation, inputs), None
    inputs = checked_floats(inputs, operation.input_shapes(inputs[0].shape))
    if isinstance(operation, Triangles):
        weights, spans = operation.empty_results(inputs[0])
        native.kernel.triangles(operation, *addresses(inputs), weights.data_ptr(), spans.data_ptr(), False)
        return weights, spans
    return _bounded_values(operation, inputs, 0), None


def backward(
    operation: Any, inputs: Sequence[Tensor], extra: Tensor, grad: Tensor, wants_tables: bool
) -> tuple[Tensor, Tensor]:
    """The gradient of the first input; and those of the learnable tables, joined, or else an empty tensor.

    A tail keeps nothing from its forward pass, and runs each item forward again.
    """
    first = inputs[0]
    tables = first.new_empty(sum(inputs[place].numel() for place in operation.learnable_tables() if wants_tables))
    if isinstance(operation, Tail):
        graph, grad_first = graph_of(operation.step, first.shape[1], False), first.new_empty(first.shape)
        if grad.shape != (shape := (first.shape[0], graph.n_out, strided_count(first.shape[2], graph.stride))):
            raise ValueError(f"The gradient must have shape {shape}, not {tuple(grad.shape)}.")
        grad = native.in_order(grad, operation.time_major)
        gradients = grad.data_ptr(), tables.data_ptr() if len(tables) else 0
        _run_graph(graph, operation, _checked(graph, inputs), grad_first, gradients)
        return grad_first, tables
    if isinstance(operation, Mixing):
        return degradation.mix(operation, inputs, grad, tables), tables
    result_shape = (operation.n_bands, operation.n_bins) if isinstance(operation, Triangles) else first.shape
    *inputs, grad = checked_floats([*inputs, grad], [*operation.input_shapes(first.shape), result_shape])
    if isinstance(operation, BoundedValues):
        return _bounded_values(operation, inputs, grad.data_ptr()), tables
    grad_first = torch.empty_like(inputs[0])
    native.kernel.triangles(operation, *addresses(inputs), grad.data_ptr(), grad_first.data_ptr(), True)
    return grad_first, tables


def _tail_forward(tail: Tail, inputs: Sequence[Any], has_checked_tables: bool) -> Tensor:
    batch, n_in, frames = inputs[0].shape
    graph = graph_of(tail.step, n_in, not tail.time_major)
    result = (inputs := _checked(graph, inputs, has_checked_tables))[0]
    if tail.time_major or not (tail.may_overwrite and graph.can_run_in_place):
        result = empty_frames(result, (batch, graph.n_out, strided_count(frames, graph.stride)), tail.time_major)
    _run_graph(graph, tail, inputs, result)
    return result


def _checked(graph: Graph, inputs: Sequence[Any], has_checked_tables: bool = False) -> tuple[Any, ...]:
    values, lengths, *tables = inputs
    return (
        dense("An input", values, values.shape, torch.float32, CPU),
        None if lengths is None else dense("lengths", lengths, values.shape[:1], torch.int64, CPU),
        *(tables if has_checked_tables else checked_floats(tables, graph.shapes)),
    )


def _run_graph(
    graph: Graph, tail: Tail, inputs: Sequence[Any], out: Tensor, gradients: tuple[int, int] = (0, 0)
) -> None:
    """For backward, `gradients` are the addresses of the result's gradient, and of the tables' if those are wanted."""
    values, lengths, *tables = inputs
    native.kernel.run_graph(
        graph.native,
        native.sequences(values, lengths),
        NO_LENGTHS if lengths is None else tail.counter,
        addresses(tables),
        tail.time_major,
        out.data_ptr(),
        *gradients,
        native.selected,
        torch.get_num_threads(),
    )


def _bounded_values(operation: BoundedValues, inputs: Sequence[Tensor], grad: int) -> Tensor:
    out, high = torch.empty_like(inputs[0]), operation.high
    native.kernel.bounded_values(out.numel(), high is None, high or 0.0, *addresses(inputs), grad, out.data_ptr())
    return out
