"""The whole simulation as one operation, which is given its random numbers."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..operation import Shape, Uniform
from ..sequences import frame_counts
from ..settings import IN_FRAMES, Counting
from .band_response import BandResponse, Spectrum, band_response
from .conditions import Conditions, degraded, mean_over_item
from .draws import FRAMES_APART, Dice, Draws

LEAST_POWER, LEAST_LEVEL, LEAST_EMPHASIS = 1e-30, 1e-15, 1e-4
# A kernel holds all bands of a frame at once.
MOST_BANDS = 128
# What the kernels keep for backward: arrays of a value for each band and frame, and rows of one for each band.
KEPT_ARRAYS, KEPT_ROWS = 4, 22


class Shares(NamedTuple):
    """The arguments of `Degrade`."""

    noise: float
    snr: tuple[float, float]
    babble: float
    rooms: float
    rt60: tuple[float, float]
    channels: float
    band_limits: float
    warp: float


_EVERY_CONDITION = Shares(1.0, (0.0, 10.0), 1.0, 1.0, (0.2, 0.8), 1.0, 1.0, 0.2)


class Simulation(NamedTuple):
    """An `Operation` on band energies, lengths, the bank's weights, the window, and standard Gaussian numbers."""

    shares: Shares
    spectrum: Spectrum
    sample_rate: int
    n_bands: int
    win_length: int
    counting: Counting

    def dice_shapes(self, batch: int, frames: int) -> Dice:
        hop_seconds = self.spectrum.hop_length / self.sample_rate
        return Dice.shapes(batch, self.n_bands, frames, hop_seconds, self.sample_rate / 2)

    def reference(self, *inputs: Tensor) -> tuple[Tensor, None]:
        energies, lengths, weights, window, numbers = inputs
        bands, frames = band_response(weights, window, self.spectrum, self.sample_rate), self.counting.frames(lengths)
        dice = self.dice_shapes(energies.shape[0], energies.shape[2]).cut_from(numbers)
        powers = _raised(energies, 2 / bands.power)
        return _raised(degraded(powers, frames, self._conditions(powers, frames, bands, dice)), bands.power / 2), None

    def input_shapes(self, first: Shape) -> list[Shape]:
        batch, frames = first[0], first[-1]
        weights, numbers = (self.n_bands, self.spectrum.n_fft // 2 + 1), sum(self.dice_shapes(batch, frames).sizes())
        return [(batch, self.n_bands, frames), (batch,), weights, (self.win_length,), (numbers,)]

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        batch, n_bands, frames = first.shape
        # One more value for each item holds the bits of a whole number: the batch's frames up to the item's end.
        return first.new_empty(first.shape), first.new_empty(batch, n_bands * (KEPT_ARRAYS * frames + KEPT_ROWS) + 1)

    def learnable_tables(self) -> list[int]:
        return []

    def probes(self) -> list["Simulation"]:
        return [self._replace(shares=_EVERY_CONDITION, spectrum=self.spectrum._replace(n_fft=62), counting=IN_FRAMES)]

    def example(self, uniform: Uniform) -> list[Tensor]:
        energies, _, weights, window, numbers = (uniform(*shape) for shape in self.input_shapes((2, self.n_bands, 7)))
        distances = torch.linspace(1, 30, self.n_bands)[:, None] - torch.arange(weights.shape[1])
        return [0.1 + energies, torch.tensor([7, 4]), (1 - distances.abs() / 3).clamp_min(0), window, 3 * numbers - 1.5]

    def _conditions(self, powers: Tensor, lengths: Tensor | None, bands: BandResponse, dice: Dice) -> Conditions:
        shares, draws, has_bins = self.shares, Draws(dice, bands), bands.white > 0
        white = _raised(bands.white / bands.white.max().clamp_min(LEAST_POWER), 2 / bands.power)
        over_white = has_bins / torch.where(has_bins, white, 1)
        band_shares = bands.widths * has_bins / (bands.widths * has_bins).sum().clamp_min(1)
        # At a mean density of 1, no product overflows, and babble is equally loud from every item.
        level = mean_over_item(powers, lengths, band_shares * over_white)[:, 0].clamp_min(LEAST_LEVEL)
        below, above, along = draws.warp(shares.warp)
        tail_rate, tail_strength = draws.room(shares.rooms, shares.rt60)
        passed, leakage = draws.band_limit(shares.band_limits)
        counts = frame_counts(powers, lengths).flatten().expand(len(powers))
        return Conditions(
            frames_apart=FRAMES_APART,
            frames_per_knot=draws.frames_per_knot,
            band_below=below,
            band_above=above,
            weight_below=(1 - along) * over_white[below] / level,
            weight_above=along * over_white[above] / level,
            tail_rate=tail_rate,
            tail_strength=tail_strength,
            ripple_depth=draws.ripple_depth(tail_strength),
            gain=draws.channel(shares.channels),
            noise_knots=draws.noise_knots(),
            babble_share=draws.babble_share(shares.babble),
            noise_ratio=draws.noise_ratio(shares.noise, shares.snr),
            passed=passed,
            leakage=leakage / bands.emphasis.clamp_min(LEAST_EMPHASIS),
            output_scale=level * white,
            band_shares=band_shares,
            leaking_shares=band_shares * bands.emphasis,
            ripple=draws.ripple(),
            fluctuation=draws.fluctuation(),
            agreement=draws.agreement(),
            babble=draws.babble(powers, counts, over_white / level),
            flicker=draws.flicker(),
        )


def _raised(values: Tensor, exponent: float) -> Tensor:
    """Zero gives no gradient, where a root's slope is endless."""
    if exponent == 1:
        return values
    is_zero = values <= LEAST_POWER
    return torch.where(is_zero, 0, torch.where(is_zero, 1, values) ** exponent)
