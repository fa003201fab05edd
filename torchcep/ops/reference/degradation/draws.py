"""From `Degrade`'s arguments and each item's random numbers to its conditions, for the bands of one filterbank."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime.products import product
from ..band_shapes import mel
from . import conditions as drawn
from .band_response import BandResponse, raised
from .conditions import NEPERS_PER_DB, UNIT_MELS, Conditions

CHANNEL_DB, NOISE_COLOR_DB = 10.0, 6.0
LOW_CUT_HZ, HIGH_CUT_HZ = (100.0, 600.0), (3000.0, 7000.0)
# Those are a telephone's. In a bank far from speech, the high cut stays above the mean of the bands' log frequencies,
# and the low cut stays this far below it.
LOW_CUT_MARGIN = 0.5
LOW_SLOPE, HIGH_SLOPE = 20, 100
STOP_BAND_DB, LEAKAGE_DB = (-80.0, -40.0), (-60.0, -28.0)
BABBLE_SHARE = 0.5, 1.0
LEAST_EMPHASIS = 1e-4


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
    preset: str = "harsh"


class Choices:
    """What each item has drawn, whatever the bank, as ``(batch, 1)``."""

    def __init__(self, settings: DegradeSettings, numbers: Tensor, strength: Tensor) -> None:
        self._uniforms, self._strength = torch.special.ndtr(numbers).split(1, 1), strength
        self.acoustics = drawn.ACOUSTICS[settings.preset]
        self.stretch = 1 + strength * self.uniform(drawn.WARP, -settings.warp, settings.warp)
        self.has_room, self.rt60 = (
            self.happens(drawn.HAS_ROOM, settings.rooms),
            self.uniform(drawn.RT60, *settings.rt60),
        )
        self.channel_db = self.happens(drawn.HAS_CHANNEL, settings.channels) * self.uniform(
            drawn.CHANNEL, 0, CHANNEL_DB
        )
        self.has_limits = self.happens(drawn.HAS_LIMITS, settings.band_limits)
        self.has_noise, self.snr = self.happens(drawn.HAS_NOISE, settings.noise), self.uniform(drawn.SNR, *settings.snr)
        # This is a share of the noisy items, which `strength` has scaled already.
        self.babble_share = (self._uniforms[drawn.HAS_BABBLE] < settings.babble) * self.uniform(
            drawn.BABBLE, *BABBLE_SHARE
        )

    def uniform(self, choice: int, low: float, high: float) -> Tensor:
        return low + (high - low) * self._uniforms[choice]

    def happens(self, choice: int, share: float) -> Tensor:
        return self._uniforms[choice] < share * self._strength


def draw_conditions(choices: Choices, bands: BandResponse, channel_knots: Tensor, color_knots: Tensor) -> Conditions:
    """An item outside a condition's share gets values of no effect. The fields broadcast to ``(batch, bands)``."""
    acoustics = choices.acoustics
    has_bins, places = bands.white > 0, mel(bands.centers) / UNIT_MELS
    band_shares = bands.widths * has_bins / (bands.widths * has_bins).sum().clamp_min(1)
    below, above, along = _warp(choices.stretch, bands)
    tail_strength = choices.has_room / power_of(choices.uniform(drawn.DIRECT_TO_TAIL, *acoustics.direct_to_tail_db))
    passed, leakage = _band_limit(choices, bands)
    channel = curves(drawn.CHANNEL_KNOTS, places[None], channel_knots[..., None])[..., 0]
    color = curves(drawn.NOISE_COLOR_KNOTS, places[None], color_knots[..., None])[..., 0]
    fall = choices.uniform(drawn.FALL, *acoustics.noise_fall_db)
    return Conditions(
        band_below=below.to(along.dtype),
        band_above=above.to(along.dtype),
        tail_rate=-torch.expm1(-60 * NEPERS_PER_DB * bands.hop_seconds / choices.rt60),
        tail_strength=tail_strength,
        noise_ratio=choices.has_noise / power_of(choices.snr),
        babble_share=choices.babble_share,
        recorded_ratio=torch.zeros_like(fall),
        swell_db=choices.uniform(drawn.SWELL, 0, acoustics.noise_swell_db),
        patches_db=acoustics.noise_patch_db * choices.uniform(drawn.PATCHES, 0, 1).square(),
        along=along,
        # Echoes interfere with the direct sound, and the more so the stronger they are.
        ripple_depth=(1 - (1 + tail_strength) ** -2).sqrt(),
        gain=power_of(choices.channel_db * channel),
        steady_db=choices.uniform(drawn.COLOR, 0, NOISE_COLOR_DB) * color - fall * places,
        passed=passed,
        leakage=leakage / bands.emphasis.clamp_min(LEAST_EMPHASIS),
        # The result does not depend on this scale, which only keeps the numbers small.
        white=raised(bands.white / bands.white.detach().max().clamp_min(1e-30), 2 / bands.power),
        band_shares=band_shares,
        leaking_shares=band_shares * bands.emphasis,
        spread=bands.spread,
        places=places,
    )


def _warp(stretch: Tensor, bands: BandResponse) -> tuple[Tensor, Tensor, Tensor]:
    """Scales every frequency alike. Gives the two bands that each band now lies between, and how far along."""
    centers, is_empty = bands.centers, bands.white <= 0
    # Joined banks start again from the bottom, and an empty band has nothing to give. Nothing crosses such a gap.
    gaps = (centers[1:] <= centers[:-1]) | is_empty[1:] | is_empty[:-1]
    run = torch.nn.functional.pad(gaps.cumsum(0), (1, 0))
    wanted, apart = centers * stretch, 4 * bands.nyquist * run
    after = torch.searchsorted((centers + apart).detach(), (wanted + apart).detach(), right=True)
    below, above = (after - 1).clamp_min(0), after.clamp_max(len(centers) - 1)
    below, above = torch.where(run[below] == run, below, above), torch.where(run[above] == run, above, below)
    along = (wanted - centers[below]) / torch.where(above > below, centers[above] - centers[below], 1)
    return below, above, torch.where(above > below, along.clamp(0, 1), 0)


def _band_limit(choices: Choices, bands: BandResponse) -> tuple[Tensor, Tensor]:
    """A gain that cuts off both ends of the spectrum, and the window's leakage, which is all that remains there."""
    logs, has_bins = bands.centers.clamp_min(1).log(), bands.white > 0
    middle = (logs * has_bins).sum() / has_bins.sum().clamp_min(1)
    low = torch.minimum(choices.uniform(drawn.LOW_CUT, *map(math.log, LOW_CUT_HZ)), middle - LOW_CUT_MARGIN)
    high = torch.maximum(choices.uniform(drawn.HIGH_CUT, *map(math.log, HIGH_CUT_HZ)), middle)
    within = torch.sigmoid(LOW_SLOPE * (logs - low)) * torch.sigmoid(HIGH_SLOPE * (high - logs))
    passed = torch.where(choices.has_limits, within, 1)
    stop_band, leakage = choices.uniform(drawn.STOP_BAND, *STOP_BAND_DB), choices.uniform(drawn.LEAKAGE, *LEAKAGE_DB)
    return passed + (1 - passed) * power_of(stop_band), (1 - passed) * power_of(leakage)


def curves(knots_per_unit: int, places: Tensor, knots: Tensor) -> Tensor:
    """Joins ``(batch, knots, count)`` by straight lines, and reads them at ``(batch or 1, bands)`` places."""
    numbers = torch.arange(knots.shape[1], device=knots.device)
    hats = (1 - ((knots_per_unit - 1) * places[..., None] - numbers).abs()).clamp_min(0)
    return product(hats.expand(knots.shape[0], -1, -1), knots)


def power_of(decibels: Tensor) -> Tensor:
    return (NEPERS_PER_DB * decibels).exp()
