"""torchaudio's ``top_db``, which counts from one peak for the rows of ``(..., rows, samples)``."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ...core.base import RunTail
from ...core.plan import Plan
from ...ops.reference.sequences import frame_numbers
from ...stages import LimitRange
from ...stages.scheduler import is_empty, run_stages
from .._layer import CompatLayer


class SharingLayer(CompatLayer, internal=True):
    """With `lengths`, which torchaudio lacks, each item has its own peak."""

    _shares_top_db = False

    def forward(self, waveform: Tensor, lengths: Any = None) -> Tensor:
        if not self._shares_top_db or lengths is not None or getattr(waveform, "ndim", 0) < 2:
            return super().forward(waveform, lengths)
        signal, _ = self._resampled(self._flat_signal(waveform, keeps_int16=not self.dither), None)
        sharers = waveform.shape[-2]
        is_alone = isinstance(sharers, int) and sharers <= 1
        run_tail: RunTail = Plan.run_tail if is_alone else functools.partial(self._tail_with_shared_floor, sharers)
        return self._shaped_like(self._compute(signal, self._flat_lengths(waveform, None), run_tail=run_tail), waveform)

    def _tail_with_shared_floor(self, sharers: int, plan: Plan, values: Tensor, lengths: Tensor | None) -> Tensor:
        """`LimitRange` still runs, and finds nothing left to raise. Only an exported graph gives `lengths`."""
        if is_empty(values):
            return plan.run_tail(values, lengths)
        stages, counter = plan.tail, plan.counter
        width = next(stage.width for stage in self.stages.modules() if isinstance(stage, LimitRange))
        place = next((place for place, stage in enumerate(stages) if isinstance(stage, LimitRange)), None)
        if place:
            values, stages = run_stages(stages[:place], values, lengths, counter), stages[place:]
        own = values
        if (frames := counter.frames(lengths)) is not None:
            own = torch.where(frame_numbers(values) < frames[:, None, None], values, -math.inf)
        peaks = own.reshape(-1, sharers * values.shape[1] * values.shape[2]).amax(1)[:, None, None]
        # Where a hook makes all stages one call, the values are still powers.
        floors = peaks * 10 ** (-width / 10) if place is None else peaks - width
        values = torch.maximum(values, floors.expand(-1, sharers, 1).reshape(-1, 1, 1))
        return (
            run_stages(stages, values, lengths, counter, self.time_major) if place else plan.run_tail(values, lengths)
        )
