"""The memory of the Triton kernels: where each step of a tail reads and writes, and what is kept for backward.

It imports no Triton. Branches write straight into their channels of the result, so joining them costs nothing.
"""

import functools
from typing import NamedTuple

from torch import Tensor

from ...settings import NONE
from ...specs import steps
from ...specs.operation import Operation
from ...specs.simulation import Mixing
from ...specs.steps import Channels, Compress, Parallel, Series, Step, Table
from ...specs.tail import Tail

INPUT, RESULT, SCRATCH = range(3)
# Degrade's kernels cut an item into at most so many segments along time, and give each a program.
SEGMENTS = 16
# They keep so many values for each item; then one for each frame; and then so many for each band and frame.
KEPT_VALUES, KEPT_ARRAYS = 4 + 2 * SEGMENTS, 4


class Rows(NamedTuple):
    """Some channels of the input, the result or the scratch tensor."""

    tensor: int
    first: int
    size: int

    def each(self) -> set[tuple[int, int]]:
        return {(self.tensor, row) for row in range(self.first, self.first + self.size)}


class Placed(NamedTuple):
    """`kept` holds what its backward needs beside the source. `tables` are indices among all the tail's tables."""

    step: Step
    source: Rows
    target: Rows
    kept: Rows
    tables: range


class MemoryPlan:
    """The steps in the order in which they run. No backward reads the result, since the caller may overwrite it."""

    def __init__(self, step: Step, n_in: int) -> None:
        self.placed: list[Placed] = []
        self.tables: list[Table] = []
        self.n_scratch, self.n_out = 0, step.needs(n_in).n_out
        self._place(step, Rows(INPUT, 0, n_in), Rows(RESULT, 0, self.n_out))
        self.adds = _which_steps_add(self.placed, n_in)

    def _new_rows(self, size: int) -> Rows:
        self.n_scratch += size
        return Rows(SCRATCH, self.n_scratch - size, size)

    def _place(self, step: Step, source: Rows, target: Rows | None) -> Rows:
        """Returns where the step's result lies, which is the `target` if there is one."""
        if isinstance(step, Series):
            *early, last = _simplified(step) or [Channels(0, source.size)]
            for part in early:
                source = self._place(part, source, None)
            return self._place(last, source, target)
        if isinstance(step, Channels):
            source = Rows(source.tensor, source.first + step.start, step.needs(source.size).n_out)
            return source if target is None else self._place(Compress(), source, target)
        target = target or self._new_rows(step.needs(source.size).n_out)
        if isinstance(step, Parallel):
            first = target.first
            for part in step.parts:
                first += self._place(part, source, Rows(target.tensor, first, part.needs(source.size).n_out)).size
            return target
        needs, first_table = step.needs(source.size), len(self.tables)
        self.tables += needs.tables
        kept = self._new_rows(_kept_rows(step, source.size))
        self.placed.append(Placed(step, source, target, kept, range(first_table, len(self.tables))))
        return target


def _which_steps_add(in_order: list[Placed], n_in: int) -> list[bool] | None:
    """In backward's order, whether each step must add to its source's gradient, and not overwrite it.

    None where steps write overlapping parts or leave gaps: the gradients must then start as zeros, and all steps add.
    """
    written: set[tuple[int, int]] = set()
    adds = []
    for placed in reversed(in_order):
        source = placed.source.each()
        is_complete = placed.target.tensor == RESULT or placed.target.each() <= written
        if not is_complete or not (source <= written or source.isdisjoint(written)):
            return None
        adds.append(source <= written)
        written |= source
    return adds if sum(tensor == INPUT for tensor, _ in written) == n_in else None


def _simplified(series: Series) -> list[Step]:
    """With nested series laid flat, and each compression joined to the matrix after it."""
    parts: list[Step] = []
    for part in (each for step in series.parts for each in (_simplified(step) if isinstance(step, Series) else [step])):
        before = parts[-1] if parts else None
        is_matrix = isinstance(part, Compress) and part.compression == NONE
        if isinstance(part, Compress) and is_matrix and isinstance(before, Compress) and not before.n_outputs:
            parts[-1] = before._replace(n_outputs=part.n_outputs)
        else:
            parts.append(part)
    return parts


def _kept_rows(step: Step, n_in: int) -> int:
    rows = {steps.SlidingNormalize: 3 * n_in, steps.Pcen: n_in, steps.RunningPower: 1, steps.WeighPower: 2 * n_in}
    return rows.get(type(step), 0)


memory_plan = functools.lru_cache(maxsize=256)(MemoryPlan)


def empty_results(operation: Operation, first: Tensor) -> tuple[Tensor, Tensor]:
    """The result, and the extra that holds what the kernels keep for backward."""
    if isinstance(operation, Tail):
        # The kernels need each channel's frames side by side, so the result is never time-major.
        plan, (batch, _, frames) = memory_plan(operation.step, operation.n_in), first.shape
        return first.new_empty(batch, plan.n_out, frames), first.new_empty(batch, plan.n_scratch, frames)
    if isinstance(operation, Mixing):
        batch, n_bands, frames = first.shape
        kept = KEPT_VALUES + (1 + KEPT_ARRAYS * n_bands) * frames
        return first.new_empty(first.shape), first.new_empty(batch, kept)
    return operation.empty_results(first)
