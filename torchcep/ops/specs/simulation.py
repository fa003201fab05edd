"""`Degrade` as two operations. They are given their random numbers, so every back end computes the same."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..reference.degradation import conditions as drawn
from ..reference.degradation.band_response import Spectrum, band_response
from ..reference.degradation.conditions import N_CONDITIONS, N_CONSTANT_CONDITIONS, Conditions, RandomNumbers
from ..reference.degradation.draws import Choices, DegradeSettings, draw_conditions
from ..reference.degradation.mixing import mixed
from ..settings import FrameCounter
from .operation import Shape, Uniform

# On a GPU they make two segments.
_PROBE_FRAMES = 19
_cached_shapes = functools.lru_cache(maxsize=16)(RandomNumbers.shapes)


def stacked(conditions: Conditions) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*conditions), 1)


class Drawing(NamedTuple):
    """An `Operation` that gives each item's stacked `Conditions`.

    It takes the item's Gaussian numbers for its choices, its channel and its noise's colour; then the strength, the
    bank's weights and the window. Only the weights have a gradient.
    """

    settings: DegradeSettings
    spectrum: Spectrum
    sample_rate: int
    n_bands: int
    win_length: int

    def reference(self, *inputs: Any) -> tuple[Tensor, None]:
        numbers, channel, color, strength, weights, window = inputs
        bands = band_response(weights, window, self.spectrum, self.sample_rate)
        return stacked(draw_conditions(Choices(self.settings, numbers.detach(), strength), bands, channel, color)), None

    def input_shapes(self, first: Shape) -> list[Shape]:
        knots = (
            drawn.count_curve_knots(each, self.sample_rate / 2)
            for each in (drawn.CHANNEL_KNOTS, drawn.NOISE_COLOR_KNOTS)
        )
        numbers = [(first[0], count) for count in (drawn.N_CHOICES, *knots)]
        return [*numbers, (1,), (self.n_bands, self.spectrum.n_fft // 2 + 1), (self.win_length,)]

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        return first.new_empty(first.shape[0], N_CONDITIONS, self.n_bands), first.new_empty(0)

    def learnable_tables(self) -> list[int]:
        return [4]

    def example(self, uniform: Uniform) -> list[Tensor]:
        *numbers, _, weights, window = (uniform(*shape) for shape in self.input_shapes((2,)))
        distances = torch.linspace(1, 30, self.n_bands)[:, None] - torch.arange(weights.shape[1])
        return [*(3 * each - 1.5 for each in numbers), torch.ones(1), (1 - distances.abs() / 3).clamp_min(0), window]


class Mixing(NamedTuple):
    """An `Operation` on band powers, lengths, stacked `Conditions`, all the random numbers, and any recorded noise."""

    n_bands: int
    hop_length: int
    sample_rate: int
    # So many items in a row share their random numbers.
    tied: int
    has_recorded: bool
    counter: FrameCounter
    preset: str = "harsh"

    @property
    def frames_per_knot(self) -> int:
        return drawn.frames_in(drawn.NOISE_KNOT_SECONDS, self.hop_length / self.sample_rate)

    def random_shapes(self, batch: int, frames: int) -> RandomNumbers:
        # A call asks three times. Sizes that are symbols cannot be keys.
        are_numbers = not torch.compiler.is_compiling() and type(batch) is type(frames) is int
        shapes = _cached_shapes if are_numbers else RandomNumbers.shapes
        hop_seconds, nyquist = self.hop_length / self.sample_rate, self.sample_rate / 2
        return shapes(batch // self.tied, self.n_bands, frames, hop_seconds, nyquist, self.preset)

    def reference(self, *inputs: Any) -> tuple[Tensor, None]:
        powers, lengths, table, numbers, *recorded = inputs
        constant, varying = table[..., None].tensor_split([N_CONSTANT_CONDITIONS], 1)
        conditions = Conditions(*constant.detach().unbind(1), *varying.unbind(1))
        randoms = self.random_shapes(powers.shape[0], powers.shape[2]).cut_from(numbers)
        noise = recorded[0] if recorded else None
        return mixed(
            powers, self.counter.frames(lengths), conditions, randoms, noise, self.frames_per_knot, self.tied
        ), None

    def input_shapes(self, first: Shape) -> list[Shape]:
        batch, frames = first[0], first[-1]
        if batch % self.tied:
            raise ValueError(f"{batch} items cannot be tied in runs of {self.tied}.")
        powers, numbers = (batch, self.n_bands, frames), (sum(self.random_shapes(batch, frames).sizes()),)
        return [powers, (batch,), (batch, N_CONDITIONS, self.n_bands), numbers, *[powers] * self.has_recorded]

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        return first.new_empty(first.shape), first.new_empty(0)

    def learnable_tables(self) -> list[int]:
        return [2, 4] if self.has_recorded else [2]

    def example(self, uniform: Uniform) -> list[Tensor]:
        shapes = self.input_shapes((2 * self.tied, self.n_bands, _PROBE_FRAMES))
        powers, _, table, numbers, *recorded = (uniform(*shape) for shape in shapes)
        table = 0.2 + 0.6 * table
        table[:, :N_CONSTANT_CONDITIONS] = table[:, :N_CONSTANT_CONDITIONS, :1].clone()
        table[:, :2] = (uniform(len(table), 2, self.n_bands) * self.n_bands).floor()
        of_the_bank = Conditions._fields.index("white")
        table[:, of_the_bank:] = table[0, of_the_bank:].clone()
        return [0.1 + powers, torch.tensor([_PROBE_FRAMES, 4] * self.tied), table, 3 * numbers - 1.5, *recorded]
