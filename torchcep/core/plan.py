"""The structure of a front-end's call: its sources, and how the stages after them run.

A plan holds modules and their own tables, and nothing that is computed from a tensor. So its values are never stale.
"""

from collections.abc import Sequence
from typing import Literal

from torch import Tensor

from ..ops.dispatch.backends import REFERENCE, operations_backend, requested_backend
from ..ops.dispatch.operations import run
from ..ops.runtime.modes import is_plain_eager, needs_gradient
from ..ops.settings import NO_LENGTHS, FrameCounter
from ..ops.specs.steps import Step
from ..ops.specs.tail import Tail
from ..stages.base import Stage
from ..stages.degrade import Degrade
from ..stages.explanation import single_stages, tables_of
from ..stages.scheduler import leading_tail, run_stages
from .sources import Bands, Source


class Plan:
    """The channels of the `sources` are joined, degraded if there is a `degrade`, and given to the `tail`.

    `bands` are those of the front-end's own filterbank. In most front-ends they are the one source.
    """

    def __init__(
        self, bands: Bands, sources: Sequence[Source], degrade: Degrade | None, tail: list[Stage], time_major: bool
    ) -> None:
        self.bands, self.sources, self.degrade, self.tail, self.time_major = bands, sources, degrade, tail, time_major
        self.settings = bands.settings
        self.counter = FrameCounter(bands.settings.hop_length, bands.settings.count_offset)
        self.is_one_fused_operation = len(sources) == 1 and isinstance(sources[0], Bands) and not bands.unfolded
        self.is_one_launch = self.is_one_fused_operation and not tail and degrade is None
        self._whole_tails: dict[tuple[object, ...], _WholeTail | Literal[False]] = {}

    def run_tail(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        """`values` are the call's own, and `lengths` are in samples."""
        if not self.tail and self.degrade is None:
            return values
        if is_plain_eager((values, lengths)) and values.numel():
            key = requested_backend(), values.device, values.dtype
            if (whole := self._whole_tails.get(key)) is None:
                whole = self._whole_tails[key] = self._whole_tail(values)
            if whole and (result := whole(values, lengths)) is not None:
                return result
        return run_stages(self.tail, values, lengths, self.counter, self.time_major)

    def _whole_tail(self, values: Tensor) -> "_WholeTail | Literal[False]":
        step, _, taken, rest = leading_tail(self.tail, backend := operations_backend(values))
        if rest or not taken or backend is REFERENCE:
            return False
        return _WholeTail(Tail(step, values.shape[1], self.counter, self.time_major), taken, self.degrade is None)


class _WholeTail:
    """Stages that are one operation. This spares a call the work of describing them."""

    def __init__(self, operation: Tail, stages: Sequence[Stage], may_overwrite: bool) -> None:
        # Constant tables are held by reference. A stage with other tensors is asked for them at each call.
        self._tables: list[Tensor] = []
        self._asked: list[tuple[Stage, Step | None, slice]] = []
        for stage in (each for outer in stages for each in single_stages(outer)):
            step, tables = tables_of(stage)
            own = [id(value) for module in stage.modules() for value in vars(module).values()]
            if not all(id(table) in own for table in tables):
                self._asked.append((stage, step, slice(len(self._tables), len(self._tables) + len(tables))))
                tables = [None] * len(tables)  # type: ignore[list-item]
            self._tables += tables
        # By whether there are lengths, and whether the call has no gradient.
        self._operations = {
            (has_lengths, is_plain): operation._replace(
                counter=operation.counter if has_lengths else NO_LENGTHS, may_overwrite=may_overwrite and is_plain
            )
            for has_lengths in (False, True)
            for is_plain in (False, True)
        }

    def __call__(self, values: Tensor, lengths: Tensor | None) -> Tensor | None:
        """None if a stage's step has changed with its tensors, as when statistics were taken away."""
        tables = self._tables.copy()
        for stage, planned, places in self._asked:
            step, tables[places] = tables_of(stage)
            if step != planned:
                return None
        inputs = values, lengths, *[each if each.dtype is values.dtype else each.to(values.dtype) for each in tables]
        operation = self._operations[lengths is not None, not needs_gradient(*inputs)]
        return run(operation, *inputs)[0] if operation.n_in == values.shape[1] else None
