"""Runs a list of stages: neighbours that a back end has kernels for as one operation, and any other by itself."""

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..modules.base import is_built_in, is_customized
from ..ops.dispatch.backends import operations_backend, why_unsupported
from ..ops.dispatch.loops import masked
from ..ops.dispatch.operations import run
from ..ops.kernels.backend import Backend
from ..ops.runtime.torch_internals import is_exporting
from ..ops.settings import IN_FRAMES, NO_LENGTHS, FrameCounter, in_type_of
from ..ops.specs import steps
from ..ops.specs.tail import Tail
from .custom import check_result

if TYPE_CHECKING:
    from .base import Stage

_MANY_FRAMES = 2**40


def step_of(stage: "Stage", tables: list[Tensor]) -> steps.Step | None:
    """None too for a stage that holds someone else's code, which a step would skip. `tables` then mean nothing."""
    return stage._as_step(tables) if is_built_in(stage) and stage.n_in is not None else None


def supported_step(stage: "Stage", backend: Backend, tables: list[Tensor]) -> steps.Step | None:
    """The stage's step, if the back end can run it. Only then are its tensors appended to `tables`."""
    known = len(tables)
    step = step_of(stage, tables)
    if step is not None and why_unsupported(backend, step) is None:
        return step
    del tables[known:]
    return None


def leading_tail(
    stages: Sequence["Stage"], backend: Backend
) -> tuple[steps.Series, list[Tensor], Sequence["Stage"], Sequence["Stage"]]:
    """The step and the tables of the first stages, as far as the back end runs them; those stages; and the others."""
    parts: list[steps.Step] = []
    tables: list[Tensor] = []
    for stage in stages:
        if (step := supported_step(stage, backend, tables)) is None:
            break
        parts.append(step)
    return steps.Series(tuple(parts)), tables, stages[: len(parts)], stages[len(parts) :]


def run_stages(
    stages: Sequence["Stage"],
    values: Tensor,
    lengths: Tensor | None,
    counter: FrameCounter = IN_FRAMES,
    time_major: bool = False,
) -> Tensor:
    """Runs stages on ``(batch, channels, frames)`` that is finite in its padding. The result has zeros there.

    Neighbours whose steps the back end supports run as one operation, a tail. Any other stage runs by itself.
    `counter` turns the `lengths` into frames. `time_major` asks a last tail for that order in memory.
    """
    if is_empty(values):
        return functools.reduce(lambda so_far, stage: stage._without_frames(so_far), stages, values)
    while stages:
        step, tables, taken, stages = leading_tail(stages, operations_backend(values))
        if taken:
            values = run_tail(step, tables, values, lengths, counter, time_major and not stages)
            if not stages:
                return values
        lengths, counter = lengths_after(taken, counter.frames(lengths)), IN_FRAMES
        values, lengths, stages = _run_alone(stages[0], values, lengths), lengths_after(stages[:1], lengths), stages[1:]
    return finished(values, counter.frames(lengths))


def run_tail(
    step: steps.Step,
    tables: list[Tensor],
    values: Tensor,
    lengths: Tensor | None,
    counter: FrameCounter = IN_FRAMES,
    time_major: bool = False,
) -> Tensor:
    tail = Tail(step, values.shape[1], NO_LENGTHS if lengths is None else counter, time_major)
    return run(tail, values, lengths, *[in_type_of(values, table) for table in tables])[0]


def _run_alone(stage: "Stage", values: Tensor, lengths: Tensor | None) -> Tensor:
    """As calling it would, but the checks of a call are skipped where there is no hook or `forward` to run."""
    if stage.n_in is not None and not is_customized(stage):
        return stage._guarded_transform(values, lengths)
    copy = private_copy(values, lengths)
    result = stage(copy) if lengths is None else stage(copy, lengths)
    check_result(stage, values, result)
    return result


def private_copy(values: Tensor, lengths: Tensor | None) -> Tensor:
    """For someone else's code, which may work in place while a branch, a stream or backward still needs the values."""
    return values.clone() if lengths is None else masked(values, lengths)


def finished(values: Tensor, lengths: Tensor | None) -> Tensor:
    # A stage may need its own output in backward, while the next layer works in place.
    # A trace must record the same operations with and without gradients.
    if lengths is None and not (values.requires_grad or torch.jit.is_tracing()):
        return values
    return private_copy(values, lengths)


def is_empty(values: Tensor) -> bool:
    return not is_exporting() and values.numel() == 0


def lengths_after(stages: Iterable["Stage"], lengths: Any) -> Any:
    if lengths is not None:
        for stage in stages:
            lengths = stage.output_lengths(lengths)
    return lengths


def frame_stride(stages: Iterable["Stage"]) -> int:
    """How many frames go in for each that comes out of a long utterance."""
    return max(round(_MANY_FRAMES / lengths_after(stages, _MANY_FRAMES)), 1)
