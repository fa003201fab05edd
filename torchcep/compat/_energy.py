"""Kaldi's and HTK's frame energy, as one more feature."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..core.folding import Plan
from ..core.options import Analysis
from ..ops.dispatch import fused
from ..ops.settings import LOG, Operands, Settings, count_frames
from ..stages import Stage
from ..stages.base import run_stages
from ..stages.filterbanks import Filterbank
from ._layer import CompatLayer, Extras


class EnergyFrontEnd(CompatLayer, internal=True):
    """Can add each frame's log energy to the fused features, before the remaining stages.

    By Parseval's theorem the energy is one more filter. The raw energy is taken before pre-emphasis and the window,
    so it takes a second pass of the fused operation.
    """

    energy_window: Tensor

    def __init__(
        self,
        analysis: Analysis,
        filterbank: Filterbank,
        stages: Sequence[Stage],
        extras: Extras,
        *,
        energy: str | None,
        raw: bool,
        floor: float,
    ) -> None:
        """`energy` is its place, "first" or "last", or None."""
        super().__init__(analysis, filterbank, stages, extras, extra_channels=int(energy is not None))
        self._energy, self._raw_energy, self._energy_floor = energy, raw, floor
        if energy is not None:
            bins = np.arange(analysis.settings.n_bins)
            self.energy_filter = Filterbank(np.where(2 * bins % self.n_fft == 0, 1, 2)[None] / self.n_fft)
            if raw:
                self.register_table("energy_window", np.full(self.win_length, float(analysis.scale)))

    def _chunk_analyzer(self, plan: Plan, signal: Tensor) -> Callable[[Tensor, Settings], Tensor]:
        if self._energy is None:
            return super()._chunk_analyzer(plan, signal)
        return functools.partial(self._analyze_chunk, plan)

    def _analyze(self, plan: Plan, signal: Tensor, settings: Settings, lengths: Tensor | None = None) -> Tensor:
        features = super()._analyze(plan, signal, settings, lengths)
        if self._energy is None:
            return features
        if stages := plan.before_extra_channels:
            frames = None if lengths is None else count_frames(lengths, settings)
            features = run_stages(stages, features, frames, stages[-1].n_out)
        window, preemphasis = (self.energy_window, 0.0) if self._raw_energy else (self.window, settings.preemphasis)
        settings = settings._replace(
            compression=LOG, preemphasis=preemphasis, power=2.0, floor=self._energy_floor, energy_epsilon=0.0, scale=1.0
        )
        weights, spans = self.energy_filter()
        energy = fused(Operands(signal, lengths, window, weights, spans, None, None).in_one_precision(), settings)
        return torch.cat([energy, features] if self._energy == "first" else [features, energy], 1)
