"""Runs a tail's steps in turn, and backwards."""

from collections.abc import Sequence
from types import ModuleType

import torch
from torch import Tensor

from ...specs import steps
from ...specs.tail import Tail
from . import affine, compression, filters, gain_control, moments, patterns, ranks, sliding, suppression
from .memory_plan import Rows, memory_plan
from .rows import Call

LAUNCHERS: dict[type, ModuleType] = {
    steps.Compress: compression,
    **dict.fromkeys((steps.Standardize, steps.Rescale), affine),
    **dict.fromkeys((steps.Filter, steps.Deltas), filters),
    **dict.fromkeys((steps.Normalize, steps.OverMean), moments),
    steps.SlidingNormalize: sliding,
    steps.Patterns: patterns,
    steps.Ranks: ranks,
    **dict.fromkeys((steps.Pcen, steps.RunningPower), gain_control),
    **dict.fromkeys((steps.MediumPower, steps.WeighPower), suppression),
}


class _Views(dict[Rows, Tensor]):
    """Rows of the input, the result and the scratch tensor. A view costs as much as a launch, so each is made once."""

    def __init__(self, *tensors: Tensor) -> None:
        self._tensors = tensors

    def __missing__(self, rows: Rows) -> Tensor:
        view = whole = self._tensors[rows.tensor]
        # No kernel touches rows of no size.
        if 0 < rows.size < whole.shape[1]:
            batch, _, frames = whole.shape
            # `narrow` takes twice as long.
            view = whole.as_strided(
                (batch, rows.size, frames), whole.stride(), whole.storage_offset() + rows.first * frames
            )
        self[rows] = view
        return view


def forward(tail: Tail, inputs: Sequence[Tensor], result: Tensor, scratch: Tensor) -> None:
    values, lengths, *tables = inputs
    views = _Views(values, result, scratch)
    for step, source, target, kept, places in memory_plan(tail.step, tail.n_in).placed:
        rows = views[source], views[target], views[kept]
        LAUNCHERS[type(step)].forward(step, Call(*rows, [tables[place] for place in places], lengths, tail.counter))


def backward(tail: Tail, inputs: Sequence[Tensor], scratch: Tensor, grad: Tensor, grad_tables: Tensor | None) -> Tensor:
    (values, lengths, *tables), plan = inputs, memory_plan(tail.step, tail.n_in)
    adds = plan.adds
    allocate = torch.zeros_like if adds is None else torch.empty_like
    grad_values = allocate(values)
    views, grads = _Views(values, grad, scratch), _Views(grad_values, grad, allocate(scratch))
    stop = 0 if grad_tables is None else len(grad_tables)
    for number, (step, source, target, kept, places) in enumerate(reversed(plan.placed)):
        size = sum(tables[place].numel() for place in places if plan.tables[place].is_learnable)
        call = Call(
            *(views[source], grads[target], views[kept]),
            *([tables[place] for place in places], lengths, tail.counter),
            grad_source=grads[source],
            adds=adds is None or adds[number],
            grad_tables=grad_tables[stop - size : stop] if size and grad_tables is not None else None,
        )
        LAUNCHERS[type(step)].backward(step, call)
        stop -= size
    return grad_values
