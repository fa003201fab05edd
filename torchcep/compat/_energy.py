"""Kaldi's and HTK's frame energy, as one more feature."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.options import Analysis
from ..core.plan import Plan, make_plan
from ..ops.dispatch.fused import fused
from ..ops.runtime.torch_internals import has_hooks
from ..ops.settings import LOG, FrameCounter, Operands, Settings, replaced
from ..stages import Chain, LinearStage, Stage
from ..stages.base import run_stages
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
        super().__init__(analysis, filterbank, stages, extras)
        self._energy, self._raw_energy, self._energy_floor = energy, raw, floor
        if energy is not None:
            bins = np.arange(analysis.settings.n_bins)
            self.energy_filter = Filterbank(np.where(2 * bins % self.n_fft == 0, 1, 2)[None] / self.n_fft)
            if raw:
                self.register_table("energy_window", np.full(self.win_length, float(analysis.scale)))

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "degrade" and self._energy_after is not None and degrade_stage(value) is not None:
            raise ValueError("degrade cannot reach the frame energy, which would stay clean. Use c0 in its place.")
        super().__setattr__(name, value)

    @property
    def _is_one_fused_operation(self) -> bool:  # type: ignore[override]
        return self._energy_after is None

    def _size_stages(self) -> int:
        if (first := self._energy_after) is None:
            return super()._size_stages()
        return Chain(*list(self.stages)[first:]).bind(self._n_with_energy())

    def _n_with_energy(self) -> int:
        return Chain(*list(self.stages)[: self._energy_after]).bind(self.filterbank.n_bands) + 1

    def _plan(self) -> Plan:
        if (first := self._energy_after) is None:
            return super()._plan()
        if has_hooks(self.stages, if_unknown=False):
            raise RuntimeError("The energy joins in among these stages, so they cannot have a hook in common.")
        stages = list(self.stages)
        return replaced(make_plan(stages[:first], self._settings), tail=stages[first:])

    def _unfolded_stages(self, plan: Plan) -> list[Stage]:
        """Those before the energy that could not fold, because of a hook or the like."""
        return list(self.stages)[(plan.compression is not None) + len(plan.linear) : self._energy_after]

    def _n_analyzed(self, operands: Operands) -> int:
        if self._energy_after is None:
            return super()._n_analyzed(operands)
        return self._n_with_energy()

    def _analyze(self, plan: Plan, operands: Operands, settings: Settings) -> Tensor:
        features = super()._analyze(plan, operands, settings)
        if self._energy is None:
            return features
        if stages := self._unfolded_stages(plan):
            counter = FrameCounter(settings.hop_length, settings.count_offset)
            features = run_stages(stages, features, operands.lengths, counter)
        energy = fused(*self._energy_call(operands, settings))
        return torch.cat([energy, features] if self._energy == "first" else [features, energy], 1)

    def _fused_calls(self, operands: Operands, settings: Settings) -> list[tuple[Operands, Settings]]:
        calls = super()._fused_calls(operands, settings)
        if self._energy is not None:
            calls.insert(0 if self._energy == "first" else 1, self._energy_call(operands, settings))
        return calls

    def _energy_call(self, operands: Operands, settings: Settings) -> tuple[Operands, Settings]:
        window, preemphasis = (self.energy_window, 0.0) if self._raw_energy else (self.window, settings.preemphasis)
        settings = replaced(
            settings,
            compression=LOG,
            preemphasis=preemphasis,
            power=2.0,
            floor=self._energy_floor,
            energy_epsilon=0.0,
            scale=1.0,
        )
        weights, spans = self.energy_filter()
        return Operands(
            operands.waveform, operands.lengths, window, weights, spans, None, None
        ).in_one_precision(), settings
