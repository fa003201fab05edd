"""From `Degrade`'s arguments and its random numbers to each item's conditions."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..sequences import frame_counts
from .band_response import BandResponse
from .conditions import Conditions, mean_over_item
from .draws import FRAMES_APART, Draws, RandomNumbers

LEAST_POWER, LEAST_LEVEL, LEAST_EMPHASIS = 1e-30, 1e-15, 1e-4


class DegradeSettings(NamedTuple):
    """The arguments of `Degrade`."""

    noise: float
    snr: tuple[float, float]
    babble: float
    rooms: float
    rt60: tuple[float, float]
    channels: float
    band_limits: float
    warp: float


def draw_conditions(
    settings: DegradeSettings, powers: Tensor, lengths: Tensor | None, bands: BandResponse, randoms: RandomNumbers
) -> Conditions:
    draws, has_bins = Draws(randoms, bands), bands.white > 0
    white = raised(bands.white / bands.white.max().clamp_min(LEAST_POWER), 2 / bands.power)
    over_white = has_bins / torch.where(has_bins, white, 1)
    band_shares = bands.widths * has_bins / (bands.widths * has_bins).sum().clamp_min(1)
    # At a mean density of 1, no product overflows, and babble is equally loud from every item.
    level = mean_over_item(powers, lengths, band_shares * over_white)[:, 0].clamp_min(LEAST_LEVEL)
    below, above, along = draws.warp(settings.warp)
    tail_rate, tail_strength = draws.room(settings.rooms, settings.rt60)
    passed, leakage = draws.band_limit(settings.band_limits)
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
        gain=draws.channel(settings.channels),
        noise_knots=draws.noise_knots(),
        babble_share=draws.babble_share(settings.babble),
        noise_ratio=draws.noise_ratio(settings.noise, settings.snr),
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


def raised(values: Tensor, exponent: float) -> Tensor:
    """``values ** exponent``. Zero gets no gradient, since a root's slope is infinite there."""
    if exponent == 1:
        return values
    is_zero = values <= LEAST_POWER
    return torch.where(is_zero, 0, torch.where(is_zero, 1, values) ** exponent)
