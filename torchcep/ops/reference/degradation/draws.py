"""Random speakers, rooms, channels and noises, for the bands of one batch."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...runtime.products import product
from ..band_shapes import mel
from .band_response import BandResponse
from .conditions import count_knots

# Spectra are drawn on the mel scale, in units that put 8 kHz at 1, so that they do not depend on the bank.
UNIT_MELS = float(mel(8000.0))
NEPERS_PER_DB = math.log(10) / 10
FRAMES_APART = 13

# Rooms.
DIRECT_TO_TAIL_DB, RIPPLE_SECONDS = (-10.0, 8.0), 0.04
# Channels and band limits.
CHANNEL_DB, CHANNEL_KNOTS = 10.0, 6
LOW_CUT_HZ, HIGH_CUT_HZ = (100.0, 600.0), (3000.0, 7000.0)
LOW_SLOPE, HIGH_SLOPE = 20, 100
STOP_BAND_DB, LEAKAGE_DB = (-80.0, -40.0), (-60.0, -28.0)
# Noise: its steady spectrum, then how it changes.
NOISE_FALL_DB, NOISE_COLOR_DB, NOISE_COLOR_KNOTS = (-5.0, 40.0), 6.0, 8
NOISE_SWELL_DB, NOISE_PATCH_DB, NOISE_PATCH_KNOTS, NOISE_KNOT_SECONDS = 4.0, 8.0, 20, 0.08
FLUCTUATION_SECONDS, SHARED_BY_NEIGHBORS = 0.02, 0.35
TALKERS, BABBLE_SHARE = 6, (0.5, 1.0)
# At 2, speech and noise could cancel wholly.
MOST_AGREEMENT = 1.9
# What is drawn once for each item.
(
    WARP, HAS_ROOM, RT60, DIRECT_TO_TAIL, HAS_CHANNEL, CHANNEL, HAS_LIMITS, LOW_CUT, HIGH_CUT, STOP_BAND, LEAKAGE,
    HAS_NOISE, SNR, SWELL, PATCHES, COLOR, FALL, HAS_BABBLE, BABBLE, N_CHOICES,
) = range(20)  # fmt: skip


def frames_in(seconds: float, hop_seconds: float) -> int:
    return max(round(seconds / hop_seconds), 1)


class RandomNumbers(NamedTuple):
    """All the random numbers of a batch, or their shapes. They are standard Gaussian, so that one call draws them."""

    choices: Any
    starts: Any
    channel: Any
    color: Any
    swell: Any
    patches: Any
    ripple: Any
    fluctuation: Any
    agreement: Any
    flicker: Any

    @classmethod
    def shapes(cls, batch: int, n_bands: int, frames: int, hop_seconds: float, nyquist: float) -> "RandomNumbers":
        track, highest = frames + FRAMES_APART * (batch - 1), 1127 * math.log1p(nyquist / 700) / UNIT_MELS
        moments = count_knots(frames, frames_in(NOISE_KNOT_SECONDS, hop_seconds))

        def curves(knots_per_unit: int, count: int) -> tuple[int, ...]:
            return batch, math.ceil((knots_per_unit - 1) * highest) + 1, count

        def smooth(seconds: float) -> tuple[int, ...]:
            return n_bands + 1, track + frames_in(seconds, hop_seconds) - 1

        return cls(
            choices=(batch, N_CHOICES),
            starts=(TALKERS, 1),
            channel=curves(CHANNEL_KNOTS, 1),
            color=curves(NOISE_COLOR_KNOTS, 1),
            swell=(batch, moments),
            patches=curves(NOISE_PATCH_KNOTS, moments),
            ripple=smooth(RIPPLE_SECONDS),
            fluctuation=smooth(FLUCTUATION_SECONDS),
            agreement=smooth(FLUCTUATION_SECONDS),
            flicker=(2, track),
        )

    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self]

    def cut_from(self, numbers: Tensor) -> "RandomNumbers":
        """From shapes to tensors of those shapes."""
        return RandomNumbers(*[part.view(shape) for part, shape in zip(numbers.split(self.sizes()), self, strict=True)])


class Draws:
    """Gives the fields of `Conditions`, on the batch's device. An item outside a `share` gets values of no effect."""

    def __init__(self, randoms: RandomNumbers, bands: BandResponse) -> None:
        self._numbers, self._bands, self._choices = randoms, bands, torch.special.ndtr(randoms.choices).split(1, 1)
        self._n_bands, self._track_frames = bands.centers.shape[0], randoms.flicker.shape[1]
        self._places = mel(bands.centers) / UNIT_MELS
        self.frames_per_knot = frames_in(NOISE_KNOT_SECONDS, bands.hop_seconds)

    def warp(self, most: float) -> tuple[Tensor, Tensor, Tensor]:
        """Scales every frequency alike. Gives the two bands that each band now lies between, and how far along."""
        centers, is_empty = self._bands.centers, self._bands.white <= 0
        # Joined banks start again from the bottom, and an empty band has nothing to give. Nothing crosses such a gap.
        gaps = (centers[1:] <= centers[:-1]) | is_empty[1:] | is_empty[:-1]
        run = torch.nn.functional.pad(gaps.cumsum(0), (1, 0))
        wanted = centers * (1 + self._uniform(WARP, -most, most))
        apart = 4 * self._bands.nyquist * run
        after = torch.searchsorted((centers + apart).detach(), (wanted + apart).detach(), right=True)
        below, above = (after - 1).clamp_min(0), after.clamp_max(self._n_bands - 1)
        below, above = torch.where(run[below] == run, below, above), torch.where(run[above] == run, above, below)
        step = torch.where(above > below, centers[above] - centers[below], 1)
        return below, above, ((wanted - centers[below]) / step).clamp(0, 1)

    def room(self, share: float, rt60: tuple[float, float]) -> tuple[Tensor, Tensor]:
        """The rate of a tail that falls by 60 dB in `rt60` seconds, and its power over that of the direct sound."""
        rate = -torch.expm1(-60 * NEPERS_PER_DB * self._bands.hop_seconds / self._uniform(RT60, *rt60))
        strength = self._happens(HAS_ROOM, share) / _power_of(self._uniform(DIRECT_TO_TAIL, *DIRECT_TO_TAIL_DB))
        return rate.expand(-1, self._n_bands), strength.expand(-1, self._n_bands)

    def ripple_depth(self, tail_strength: Tensor) -> Tensor:
        """Echoes interfere with the direct sound, and the more so the stronger they are."""
        return (1 - (1 + tail_strength) ** -2).sqrt()

    def channel(self, share: float) -> Tensor:
        """A smooth gain across the bands."""
        depth = self._happens(HAS_CHANNEL, share) * self._uniform(CHANNEL, 0, CHANNEL_DB)
        return _power_of(depth * self._curves(CHANNEL_KNOTS, self._numbers.channel)[..., 0])

    def band_limit(self, share: float) -> tuple[Tensor, Tensor]:
        """A gain that cuts off both ends of the spectrum, and the window's leakage, which is all that remains there."""
        low = self._uniform(LOW_CUT, *map(math.log, LOW_CUT_HZ))
        high = self._uniform(HIGH_CUT, *map(math.log, HIGH_CUT_HZ))
        centers = self._bands.centers.clamp_min(1).log()
        passed = torch.sigmoid(LOW_SLOPE * (centers - low)) * torch.sigmoid(HIGH_SLOPE * (high - centers))
        is_limited = self._happens(HAS_LIMITS, share)
        stopped = is_limited * (1 - passed)
        gain = 1 - is_limited + is_limited * passed + stopped * _power_of(self._uniform(STOP_BAND, *STOP_BAND_DB))
        return gain, stopped * _power_of(self._uniform(LEAKAGE, *LEAKAGE_DB))

    def noise_knots(self) -> Tensor:
        """Noise of a random slope and colour, which swells and fades, as a whole and in patches."""
        swell = self._uniform(SWELL, 0, NOISE_SWELL_DB) * self._numbers.swell
        depth = NOISE_PATCH_DB * self._uniform(PATCHES, 0, 1)[..., None].square()
        patches = depth * self._curves(NOISE_PATCH_KNOTS, self._numbers.patches)
        color = self._uniform(COLOR, 0, NOISE_COLOR_DB) * self._curves(NOISE_COLOR_KNOTS, self._numbers.color)[..., 0]
        steady = color - self._uniform(FALL, *NOISE_FALL_DB) * self._places
        return _power_of(patches + swell[:, None] + steady[..., None])

    def noise_ratio(self, share: float, snr: tuple[float, float]) -> Tensor:
        return (self._happens(HAS_NOISE, share) / _power_of(self._uniform(SNR, *snr)))[:, 0]

    def babble_share(self, share: float) -> Tensor:
        return (self._happens(HAS_BABBLE, share) * self._uniform(BABBLE, *BABBLE_SHARE))[:, 0]

    def babble(self, powers: Tensor, frame_counts: Tensor, to_density: Tensor) -> Tensor:
        """A track of several talkers, each of whom reads the batch's own speech backwards, from a random place on.

        Backwards, it has the spectrum and the rhythm of speech but holds no word, so one clip can be its own babble.
        """
        ends = frame_counts.cumsum(0)
        starts = (torch.special.ndtr(self._numbers.starts) * ends[-1]).long()
        places = (starts - torch.arange(self._track_frames, device=powers.device)) % ends[-1]
        items = torch.searchsorted(ends, places, right=True)
        voices = powers[items, :, places - (ends - frame_counts)[items]] * to_density[items]
        # One item's NaN must not reach the others.
        return voices.nan_to_num(0, 0, 0).sum(0).mT

    def ripple(self) -> Tensor:
        """The speech's fluctuation. A band holds few harmonics, so it is deeper and slower than that of noise."""
        return _of_mean_one(self._bands.spread.sqrt(), self._smooth_track(self._numbers.ripple))

    def fluctuation(self) -> Tensor:
        return _of_mean_one(self._bands.spread, self._smooth_track(self._numbers.fluctuation))

    def agreement(self) -> Tensor:
        deviation = math.sqrt(2) * self._bands.spread[:, None]
        return (deviation * self._smooth_track(self._numbers.agreement)).clamp(-MOST_AGREEMENT, MOST_AGREEMENT)

    def flicker(self) -> Tensor:
        """Leakage comes from the two samples at a frame's ends, so all bands share it, and no two frames do."""
        return self._numbers.flicker.square().mean(0, keepdim=True)

    def _smooth_track(self, values: Tensor) -> Tensor:
        """Standard Gaussian values, of which neighbouring bands and frames have some in common."""
        width = values.shape[1] - self._track_frames + 1
        values = values[1:] + SHARED_BY_NEIGHBORS * values[:-1]
        return values.unfold(1, self._track_frames, 1).sum(1) / math.sqrt(width * (1 + SHARED_BY_NEIGHBORS**2))

    def _uniform(self, choice: int, low: float, high: float) -> Tensor:
        """One value for each item, ``(batch, 1)``."""
        return low + (high - low) * self._choices[choice]

    def _happens(self, choice: int, share: float) -> Tensor:
        return (self._choices[choice] < share).to(self._choices[choice].dtype)

    def _curves(self, knots_per_unit: int, values: Tensor) -> Tensor:
        """``(batch, knots, count)`` to ``(batch, bands, count)``: the knots joined by straight lines."""
        knots = torch.arange(values.shape[1], device=values.device)
        hats = (1 - ((knots_per_unit - 1) * self._places[:, None] - knots).abs()).clamp_min(0)
        return product(hats.expand(values.shape[0], -1, -1), values)


def _of_mean_one(spread: Tensor, track: Tensor) -> Tensor:
    """Log-normal factors with each band's `spread`, from a standard Gaussian track."""
    variance = spread.square().log1p()[:, None]
    return (variance.sqrt() * track - variance / 2).exp()


def _power_of(decibels: Tensor) -> Tensor:
    return (NEPERS_PER_DB * decibels).exp()
