"""Kaldi's and HTK's frame energy, as one more feature."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..core.options import Analysis
from ..core.sources import Bands, Source
from ..ops.runtime.torch_internals import has_hooks
from ..ops.settings import LOG, replaced
from ..stages import LinearStage, Stage
from ..stages.compression import Compression
from ..stages.degrade import degrade_stage
from ..stages.filterbanks import Filterbank
from ._layer import CompatLayer, Extras


def _count_foldable(stages: Sequence[Stage]) -> int:
    """How many of the first stages are of the kinds that fold."""
    count = int(bool(stages) and isinstance(stages[0], Compression))
    while count < len(stages) and isinstance(stages[count], LinearStage):
        count += 1
    return count


class EnergyFrontEnd(CompatLayer, internal=True):
    """Can add each frame's log energy to the fused features, before the remaining stages.

    By Parseval's theorem the energy is one more filter. The raw energy is taken before pre-emphasis and the window,
    so it takes a second pass of the fused operation.
    """

    energy_window: Tensor
    # How many stages come before the energy joins the features; None without the energy.
    _energy_after: int | None = None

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
        self._energy_after = None if energy is None else _count_foldable(stages)
        self._energy, self._raw_energy, self._energy_floor = energy, raw, floor
        super().__init__(analysis, filterbank, stages, extras)
        if energy is not None:
            bins = np.arange(analysis.settings.n_bins)
            self.energy_filter = Filterbank(np.where(2 * bins % self.n_fft == 0, 1, 2)[None] / self.n_fft)
            if raw:
                self.register_table("energy_window", np.full(self.win_length, float(analysis.scale)))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "degrade" and self._energy_after is not None and degrade_stage(value) is not None:
            raise ValueError("degrade cannot reach the frame energy, which would stay clean. Use c0 in its place.")
        super().__setattr__(name, value)

    def _sources(self, bands: Bands, stages: list[Stage], may_fold: bool) -> tuple[Sequence[Source], list[Stage]]:
        if (count := self._energy_after) is None:
            return super()._sources(bands, stages, may_fold)
        if has_hooks(self.stages, if_unknown=False):
            raise RuntimeError("The energy joins in among these stages, so they cannot have a hook in common.")
        stages = list(self.stages)
        bands, unfolded = bands.folding(stages[:count]) if may_fold else (bands, stages[:count])
        bands = Bands(
            bands.settings, bands.filters, bands.n_bands, bands.window, bands.compression, bands.linear, unfolded
        )
        preemphasis = 0.0 if self._raw_energy else self._settings.preemphasis
        settings = replaced(
            self._settings, compression=LOG, preemphasis=preemphasis, power=2.0, floor=self._energy_floor
        )
        # While the stages are being sized, its filter is not there yet.
        energy_filter: Any = self._modules.get("energy_filter")
        energy = Bands(settings, energy_filter, 1, "energy_window" if self._raw_energy else "window")
        return [energy, bands] if self._energy == "first" else [bands, energy], stages[count:]
