"""The ``top_db`` of torchaudio and librosa, which count it from one peak for several waveforms."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..core.prepared import PreparedCall, prepared_call
from ..ops.dispatch.backends import backend_to_restore, use_backend
from ..ops.reference.sequences import frame_numbers
from ..ops.settings import FrameCounter
from ..stages import LimitRange
from ..stages.base import run_stages
from ._layer import CompatLayer


class SharingLayer(CompatLayer, internal=True):
    """With `lengths`, which the originals lack, each item has its own peak."""

    _shares_top_db = False
    # Whether all leading dimensions share one peak, and not only the last.
    _shares_among_all = False

    def forward(self, waveform: Tensor, lengths: Any = None) -> Tensor:
        if not self._shares_top_db or lengths is not None or getattr(waveform, "ndim", 0) < 2:
            return super().forward(waveform, lengths)
        if (backend := backend_to_restore(self)) is not None:
            with use_backend(backend):
                return SharingLayer.forward(self, waveform)
        signal = self._flat_signal(waveform, keeps_int16=not self.dither)
        call = prepared_call(self, signal)
        sharers = signal.shape[0] if self._shares_among_all else waveform.shape[-2]
        if not isinstance(sharers, int) or sharers > 1:
            tail: Any = functools.partial(self._tail_with_shared_floor, call, sharers)
            call = PreparedCall(call.plan, call.degrade, call.fused, call.tables, tail)
        return self._shaped_like(self._compute(signal, self._flat_lengths(waveform, None), call=call), waveform)

    def _tail_with_shared_floor(
        self, call: PreparedCall, sharers: int, values: Tensor, lengths: Tensor | None
    ) -> Tensor:
        """`LimitRange` still runs, and finds nothing left to raise. Only an exported graph gives `lengths`."""
        stages, counter = call.plan.tail, FrameCounter(self.hop_length, self._settings.count_offset)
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
        if call.tail is not None and not place:
            return call.tail(values, lengths)
        return run_stages(stages, values, lengths, counter, self.time_major)
