"""`Degrade` as one operation. It is given its random numbers, so every back end computes the same."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..reference.degradation.band_response import Spectrum, band_response
from ..reference.degradation.conditions import Conditions, degraded
from ..reference.degradation.draws import RandomNumbers
from ..reference.degradation.simulation import DegradeSettings, draw_conditions, raised
from ..settings import FrameCounter
from .operation import Shape, Uniform


class Simulation(NamedTuple):
    """An `Operation` on band energies, lengths, the bank's weights, the window, and standard Gaussian numbers."""

    settings: DegradeSettings
    spectrum: Spectrum
    sample_rate: int
    n_bands: int
    win_length: int
    counter: FrameCounter

    def random_shapes(self, batch: int, frames: int) -> RandomNumbers:
        hop_seconds = self.spectrum.hop_length / self.sample_rate
        return RandomNumbers.shapes(batch, self.n_bands, frames, hop_seconds, self.sample_rate / 2)

    def reference(self, *inputs: Any) -> tuple[Tensor, None]:
        return self.applied_by(degraded, *inputs), None

    def applied_by(self, apply: Callable[[Tensor, Tensor | None, Conditions], Tensor], *inputs: Any) -> Tensor:
        """Draws the conditions in PyTorch, and has `apply` put the band powers into them."""
        energies, lengths, weights, window, numbers = inputs
        bands, frames = band_response(weights, window, self.spectrum, self.sample_rate), self.counter.frames(lengths)
        randoms = self.random_shapes(energies.shape[0], energies.shape[2]).cut_from(numbers)
        powers = raised(energies, 2 / bands.power)
        conditions = draw_conditions(self.settings, powers, frames, bands, randoms)
        return raised(apply(powers, frames, conditions), bands.power / 2)

    def input_shapes(self, first: Shape) -> list[Shape]:
        batch, frames = first[0], first[-1]
        weights, numbers = (self.n_bands, self.spectrum.n_fft // 2 + 1), sum(self.random_shapes(batch, frames).sizes())
        return [(batch, self.n_bands, frames), (batch,), weights, (self.win_length,), (numbers,)]

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        return first.new_empty(first.shape), first.new_empty(0)

    def learnable_tables(self) -> list[int]:
        return []

    def example(self, uniform: Uniform) -> list[Tensor]:
        energies, _, weights, window, numbers = (uniform(*shape) for shape in self.input_shapes((2, self.n_bands, 7)))
        distances = torch.linspace(1, 30, self.n_bands)[:, None] - torch.arange(weights.shape[1])
        return [0.1 + energies, torch.tensor([7, 4]), (1 - distances.abs() / 3).clamp_min(0), window, 3 * numbers - 1.5]
