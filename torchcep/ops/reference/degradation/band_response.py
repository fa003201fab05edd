"""What a simulation on band energies must know of the analysis that made them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...settings import Settings

LEAST_POWER = 1e-30


class Spectrum(NamedTuple):
    """Those of the `Settings` that shape the bands' response."""

    n_fft: int
    hop_length: int
    preemphasis: float
    power: float

    @classmethod
    def of(cls, settings: Settings) -> "Spectrum":
        return cls(settings.n_fft, settings.hop_length, settings.preemphasis, settings.power)


class BandResponse(NamedTuple):
    """Each tensor has one value for each band. A band that holds no FFT bin has a `white` of 0."""

    # In Hz.
    centers: Tensor
    # In FFT bins.
    widths: Tensor
    # The band's mean energy in white noise, up to one factor for all bands.
    white: Tensor
    # The pre-emphasis's gain in power.
    emphasis: Tensor
    # The standard deviation of its power in steady noise, over the mean.
    spread: Tensor
    # The exponent of the spectrum's magnitude.
    power: float
    hop_seconds: float
    nyquist: float


def emphasis_at(bins: Tensor, settings: Spectrum) -> Tensor:
    """The pre-emphasis's gain in power."""
    return (1 - settings.preemphasis) ** 2 + 4 * settings.preemphasis * (math.pi / settings.n_fft * bins).sin().square()


def band_response(weights: Tensor, window: Tensor, settings: Spectrum, sample_rate: int) -> BandResponse:
    """It is worked out from today's weights, so it follows learned edges, and passes gradients to them."""
    # Unlike that of clamp_min, its slope at 0 is the same in every version of torch.
    weights = weights.relu()
    bins = torch.arange(weights.shape[1], device=weights.device, dtype=weights.dtype)
    emphasis = emphasis_at(bins, settings)
    totals = weights.sum(1, keepdim=True)
    shares = weights / torch.where(totals > 0, totals, 1)
    concentration = shares.square().sum(1)
    widths = 1 / torch.where(concentration > 0, concentration, 1)
    # This many neighbouring bins rise and fall as one, under the window.
    squares = (window / window.abs().max()).square()
    linked_bins = settings.n_fft * squares.square().sum() / squares.sum().square()
    return BandResponse(
        centers=(shares * bins).sum(1) * (sample_rate / settings.n_fft),
        widths=widths,
        white=(weights * emphasis ** (settings.power / 2)).sum(1),
        emphasis=(shares * emphasis).sum(1),
        spread=(1 + (widths / linked_bins).square()) ** -0.25,
        power=settings.power,
        hop_seconds=settings.hop_length / sample_rate,
        nyquist=sample_rate / 2,
    )


def raised(values: Tensor, exponent: float) -> Tensor:
    """``values ** exponent``. Zero gets no gradient, since a root's slope is infinite there."""
    if exponent == 1:
        return values
    is_zero = values <= LEAST_POWER
    return torch.where(is_zero, 0, torch.where(is_zero, 1, values) ** exponent)
