"""Launches any `Operation`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...reference.stacking import strided_count
from ...settings import NO_LENGTHS, empty_frames
from ...specs.offsets import BoundedValues, Triangles
from ...specs.signals import SignalOperation
from ...specs.simulation import Mixing
from ...specs.tail import Tail
from ..backend import Launch
from . import degradation, native, signals
from .graph import Graph, graph_of

_TAIL_TYPES = torch.float32, torch.int64, *native.FLOATS


def prepared(operation: Any) -> Launch:
    if isinstance(operation, Tail):
        return partial(_run_graph, graph_of(operation.step, operation.n_in, not operation.time_major), operation)
    if isinstance(operation, SignalOperation):
        return partial(signals.forward, operation)
    if isinstance(operation, Mixing):
        return lambda inputs: (degradation.mix(operation, inputs), None)
    if isinstance(operation, BoundedValues):
        return partial(_bounded_values, operation)
    return partial(_triangles, operation, operation.input_shapes(()))


def backward(
    operation: Any, inputs: Sequence[Tensor], extra: Tensor, grad: Tensor, wants_tables: bool
) -> tuple[Tensor, Tensor]:
    """The gradient of the first input; and those of the learnable tables, joined, or else an empty tensor.

    A tail keeps nothing from its forward pass, and runs each item forward again.
    """
    if isinstance(operation, SignalOperation):
        return signals.backward(operation, inputs, grad, wants_tables)
    first = inputs[0]
    tables = first.new_empty(sum(inputs[place].numel() for place in operation.learnable_tables() if wants_tables))
    if isinstance(operation, Tail):
        graph = graph_of(operation.step, operation.n_in, False)
        return _run_graph(graph, operation, inputs, native.in_order(grad, operation.time_major), tables)[0], tables
    if isinstance(operation, Mixing):
        return degradation.mix(operation, inputs, grad, tables), tables
    if isinstance(operation, BoundedValues):
        return _bounded_values(operation, [*inputs, grad])[0], tables
    tensors, grad_first = [*inputs, grad], first.new_empty(first.shape)
    addresses = native.addresses(tensors, (*operation.input_shapes(()), (operation.n_bands, operation.n_bins)))
    native.kernel.triangles(operation, *addresses, grad_first.data_ptr(), True)
    return grad_first, tables


def _run_graph(
    graph: Graph, tail: Tail, inputs: Sequence[Any], grad: Tensor | None = None, grad_tables: Tensor | None = None
) -> tuple[Tensor, None]:
    """The result; or, given its gradient, that of the values."""
    tensors, (batch, _, frames) = list(inputs), inputs[0].shape
    sizes, shape = (batch, tail.n_in, frames), (batch, graph.n_out, strided_count(frames, graph.stride))
    values, lengths, *tables = native.addresses(tensors, (sizes, (batch,), *graph.shapes), _TAIL_TYPES)
    if grad is None:
        is_in_place = tail.may_overwrite and graph.can_run_in_place and not tail.time_major
        out = tensors[0] if is_in_place else empty_frames(tensors[0], shape, tail.time_major)
    elif grad.shape == shape:
        out = tensors[0].new_empty(*sizes)
    else:
        raise ValueError(f"The gradient must have shape {shape}, not {tuple(grad.shape)}.")
    native.kernel.run_graph(
        graph.native,
        (values, lengths, *sizes),
        NO_LENGTHS if tensors[1] is None else tail.counter,
        tuple(tables),
        tail.time_major,
        out.data_ptr(),
        0 if grad is None else grad.data_ptr(),
        grad_tables.data_ptr() if grad_tables is not None and len(grad_tables) else 0,
        native.selected,
        torch.get_num_threads(),
    )
    return out, None


def _bounded_values(operation: BoundedValues, inputs: Sequence[Tensor]) -> tuple[Tensor, None]:
    """The values; or, with their gradient as a last input, that of the offsets."""
    tensors, (count,), high = list(inputs), inputs[0].shape, operation.high
    addresses = native.addresses(tensors, (*operation.input_shapes((count,)), (count,))[: len(tensors)])
    out = tensors[0].new_empty(count)
    native.kernel.bounded_values(count, high is None, high or 0.0, *(*addresses, 0)[:4], out.data_ptr())
    return out, None


def _triangles(
    operation: Triangles, shapes: tuple[native.Shape, ...], inputs: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    addresses = native.addresses(tensors := list(inputs), shapes)
    weights, spans = operation.empty_results(tensors[0])
    native.kernel.triangles(operation, *addresses, weights.data_ptr(), spans.data_ptr(), False)
    return weights, spans
