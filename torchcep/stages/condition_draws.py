"""Random speakers, rooms, channels and noises, for the bands of one batch."""

import math

import torch
from torch import Tensor

from ..ops.degradation import count_knots
from .band_response import BandResponse
from .band_shapes import mel

# Spectra are drawn on the mel scale, in units that put 8 kHz at 1, so that they do not depend on the bank.
_UNIT_MELS = float(mel(8000.0))
_NEPERS_PER_DB = math.log(10) / 10
FRAMES_APART = 13

# Rooms.
_DIRECT_TO_TAIL_DB, _RIPPLE_SECONDS = (-10.0, 8.0), 0.04
# Channels and band limits.
_CHANNEL_DB, _CHANNEL_KNOTS = 10.0, 6
_LOW_CUT_HZ, _HIGH_CUT_HZ = (100.0, 600.0), (3000.0, 7000.0)
_STOP_BAND_DB, _LEAKAGE_DB = (-80.0, -40.0), (-60.0, -28.0)
# Noise: its steady spectrum, then how it changes.
_NOISE_FALL_DB, _NOISE_COLOR_DB, _NOISE_COLOR_KNOTS = (-5.0, 40.0), 6.0, 8
_NOISE_SWELL_DB, _NOISE_PATCH_DB, _NOISE_PATCH_KNOTS, _NOISE_KNOT_SECONDS = 4.0, 8.0, 20, 0.08
_FLUCTUATION_SECONDS, _SHARED_BY_NEIGHBORS = 0.02, 0.35
_TALKERS, _BABBLE_SHARE = 6, (0.5, 1.0)
# At 2, speech and noise could cancel wholly.
_MOST_AGREEMENT = 1.9


class Draws:
    """Gives the fields of `Conditions`, on the batch's device. An item outside a `share` gets values of no effect."""

    def __init__(self, like: Tensor, bands: BandResponse) -> None:
        self._like, self._bands = like, bands
        self._batch, self._n_bands, self._frames = like.shape
        self._track_frames = self._frames + FRAMES_APART * (self._batch - 1)
        self._places = mel(bands.centers) / _UNIT_MELS
        self.frames_per_knot = max(round(_NOISE_KNOT_SECONDS / bands.hop_seconds), 1)

    def warp(self, most: float) -> tuple[Tensor, Tensor, Tensor]:
        """Scales every frequency alike. Gives the two bands that each band now lies between, and how far along."""
        centers, is_empty = self._bands.centers, self._bands.white <= 0
        # Joined banks start again from the bottom, and an empty band has nothing to give. Nothing crosses such a gap.
        gaps = (centers[1:] <= centers[:-1]) | is_empty[1:] | is_empty[:-1]
        run = torch.nn.functional.pad(gaps.cumsum(0), (1, 0))
        wanted = centers * (1 + self._uniform(-most, most))
        apart = 4 * self._bands.nyquist * run
        after = torch.searchsorted((centers + apart).detach(), (wanted + apart).detach(), right=True)
        below, above = (after - 1).clamp_min(0), after.clamp_max(self._n_bands - 1)
        below, above = torch.where(run[below] == run, below, above), torch.where(run[above] == run, above, below)
        step = torch.where(above > below, centers[above] - centers[below], 1)
        return below, above, ((wanted - centers[below]) / step).clamp(0, 1)

    def room(self, share: float, rt60: tuple[float, float]) -> tuple[Tensor, Tensor]:
        """The rate of a tail that falls by 60 dB in `rt60` seconds, and its power over that of the direct sound."""
        rate = -torch.expm1(-60 * _NEPERS_PER_DB * self._bands.hop_seconds / self._uniform(*rt60))
        strength = self._happens(share) / _power_of(self._uniform(*_DIRECT_TO_TAIL_DB))
        return rate.expand(-1, self._n_bands), strength.expand(-1, self._n_bands)

    def ripple_depth(self, tail_strength: Tensor) -> Tensor:
        """Echoes interfere with the direct sound, and the more so the stronger they are."""
        return (1 - (1 + tail_strength) ** -2).sqrt()

    def channel(self, share: float) -> Tensor:
        """A smooth gain across the bands."""
        return _power_of(self._happens(share) * self._uniform(0, _CHANNEL_DB) * self._curves(_CHANNEL_KNOTS, 1)[..., 0])

    def band_limit(self, share: float) -> tuple[Tensor, Tensor]:
        """A gain that cuts off both ends of the spectrum, and the window's leakage, which is all that remains there."""
        low, high = (self._uniform(*map(math.log, limits)) for limits in (_LOW_CUT_HZ, _HIGH_CUT_HZ))
        centers = self._bands.centers.clamp_min(1).log()
        passed = torch.sigmoid(20 * (centers - low)) * torch.sigmoid(100 * (high - centers))
        stopped = self._happens(share) * (1 - passed)
        gain = 1 - stopped + stopped * _power_of(self._uniform(*_STOP_BAND_DB))
        return gain, stopped * _power_of(self._uniform(*_LEAKAGE_DB))

    def noise_knots(self) -> Tensor:
        """Noise of a random slope and colour, which swells and fades, as a whole and in patches."""
        count = count_knots(self._frames, self.frames_per_knot)
        swell = self._uniform(0, _NOISE_SWELL_DB) * self._normal(self._batch, count)
        patches = _NOISE_PATCH_DB * self._uniform(0, 1)[..., None].square() * self._curves(_NOISE_PATCH_KNOTS, count)
        color = self._uniform(0, _NOISE_COLOR_DB) * self._curves(_NOISE_COLOR_KNOTS, 1)[..., 0]
        steady = color - self._uniform(*_NOISE_FALL_DB) * self._places
        return _power_of(patches + swell[:, None] + steady[..., None])

    def noise_ratio(self, share: float, snr: tuple[float, float]) -> Tensor:
        return (self._happens(share) / _power_of(self._uniform(*snr)))[:, 0]

    def babble_share(self, share: float) -> Tensor:
        return (self._happens(share) * self._uniform(*_BABBLE_SHARE))[:, 0]

    def babble(self, powers: Tensor, frame_counts: Tensor, to_density: Tensor) -> Tensor:
        """A track of several talkers, each of whom reads the batch's own speech backwards, from a random place on.

        Backwards, it has the spectrum and the rhythm of speech but holds no word, so one clip can be its own babble.
        """
        ends = frame_counts.cumsum(0)
        starts = (torch.rand(_TALKERS, 1, device=powers.device, dtype=torch.float32) * ends[-1]).long()
        places = (starts - torch.arange(self._track_frames, device=powers.device)) % ends[-1]
        items = torch.searchsorted(ends, places, right=True)
        voices = powers[items, :, places - (ends - frame_counts)[items]] * to_density[items]
        # One item's NaN must not reach the others.
        return voices.nan_to_num(0, 0, 0).sum(0).mT

    def ripple(self) -> Tensor:
        """A voice has few harmonics in a band, and they move slowly, so this is wider and slower than noise's."""
        return _of_mean_one(self._bands.spread.sqrt(), self._smooth_track(_RIPPLE_SECONDS))

    def fluctuation(self) -> Tensor:
        return _of_mean_one(self._bands.spread, self._smooth_track(_FLUCTUATION_SECONDS))

    def agreement(self) -> Tensor:
        deviation = math.sqrt(2) * self._bands.spread[:, None]
        return (deviation * self._smooth_track(_FLUCTUATION_SECONDS)).clamp(-_MOST_AGREEMENT, _MOST_AGREEMENT)

    def flicker(self) -> Tensor:
        """Leakage comes from the two samples at a frame's ends, so all bands share it, and no two frames do."""
        return self._normal(2, self._track_frames).square().mean(0, keepdim=True)

    def _smooth_track(self, seconds: float) -> Tensor:
        """Standard Gaussian values, of which neighbouring bands, and frames within `seconds`, have some in common."""
        width = max(round(seconds / self._bands.hop_seconds), 1)
        values = self._normal(self._n_bands + 1, self._track_frames + width - 1)
        values = values[1:] + _SHARED_BY_NEIGHBORS * values[:-1]
        return values.unfold(1, self._track_frames, 1).sum(1) / math.sqrt(width * (1 + _SHARED_BY_NEIGHBORS**2))

    def _uniform(self, low: float, high: float) -> Tensor:
        """One value for each item, ``(batch, 1)``."""
        return self._like.new_empty(self._batch, 1).uniform_(low, high)

    def _happens(self, share: float) -> Tensor:
        return (self._uniform(0, 1) < share).to(self._like.dtype)

    def _normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=self._like.dtype, device=self._like.device)

    def _curves(self, knots_per_unit: int, count: int) -> Tensor:
        """``(batch, bands, count)``: curves across the bands, of Gaussian values joined by straight lines."""
        highest = 1127 * math.log1p(self._bands.nyquist / 700) / _UNIT_MELS
        knots = torch.arange(math.ceil((knots_per_unit - 1) * highest) + 1, device=self._like.device)
        hats = (1 - ((knots_per_unit - 1) * self._places[:, None] - knots).abs()).clamp_min(0)
        return torch.bmm(hats.expand(self._batch, -1, -1), self._normal(self._batch, len(knots), count))


def _of_mean_one(spread: Tensor, track: Tensor) -> Tensor:
    """Log-normal factors with each band's `spread`, from a standard Gaussian track."""
    variance = spread.square().log1p()[:, None]
    return (variance.sqrt() * track - variance / 2).exp()


def _power_of(decibels: Tensor) -> Tensor:
    return (_NEPERS_PER_DB * decibels).exp()
