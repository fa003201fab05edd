"""What is drawn for each item: its random numbers, and the conditions that they stand for."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..band_shapes import mel

# Spectra are drawn on the mel scale, in units that put 8 kHz at 1, so that they do not depend on the bank.
UNIT_MELS = float(mel(8000.0))
NEPERS_PER_DB = math.log(10) / 10
# The knots of each random curve across the bands, for one of those units.
CHANNEL_KNOTS, NOISE_COLOR_KNOTS, NOISE_PATCH_KNOTS = 6, 8, 20
NOISE_KNOT_SECONDS = 0.08
TALKERS = 6
# Drawing a number for every value would cost more than all the rest. So the items share tracks of numbers, and each
# reads them from this many frames later than the item before.
FRAMES_APART = 13
# What is drawn once for each item.
(
    WARP, HAS_ROOM, RT60, DIRECT_TO_TAIL, HAS_CHANNEL, CHANNEL, HAS_LIMITS, LOW_CUT, HIGH_CUT, STOP_BAND, LEAKAGE,
    HAS_NOISE, SNR, SWELL, PATCHES, COLOR, FALL, HAS_BABBLE, BABBLE, N_CHOICES,
) = range(20)  # fmt: skip


class Acoustics(NamedTuple):
    """How simulated rooms and noises behave. Pairs are ranges, and the other decibels are the largest deviations."""

    direct_to_tail_db: tuple[float, float]
    # How far the noise's density falls from 0 to 8 kHz.
    noise_fall_db: tuple[float, float]
    noise_swell_db: float
    noise_patch_db: float
    # How long the random factors of reverberant speech, and of noise, last.
    ripple_seconds: float
    fluctuation_seconds: float


# For each preset of `Degrade`. docs/methods.md compares both with waveforms that were really convolved and mixed.
ACOUSTICS = {
    "harsh": Acoustics((-10.0, 8.0), (-5.0, 40.0), 4.0, 8.0, 0.04, 0.02),
    "everyday": Acoustics((-10.0, 5.0), (0.0, 55.0), 3.0, 4.0, 0.02, 0.01),
}


class Conditions(NamedTuple):
    """Each is ``(batch, bands)``. Stacked as ``(batch, fields, bands)``, they are read in order by the kernels.

    They act on spectral densities: the bands' powers over their response to white noise, at a mean of 1.
    """

    # These are the same in every band, or are indices, and have no gradient.
    # A warped band lies between these two.
    band_below: Tensor
    band_above: Tensor
    # The room's tail is a running mean of the earlier frames at this rate, times the strength.
    tail_rate: Tensor
    tail_strength: Tensor
    # The power of simulated noise over that of the speech, and babble's share of it; the same ratio for a recording.
    noise_ratio: Tensor
    babble_share: Tensor
    recorded_ratio: Tensor
    # How far the noise swells and fades, as a whole and in patches.
    swell_db: Tensor
    patches_db: Tensor

    # These follow the filterbank.
    # How far a warped band lies from the one below towards the one above.
    along: Tensor
    # How much of the ripple the speech takes on, from 0 to 1; and the channel's gain.
    ripple_depth: Tensor
    gain: Tensor
    # The noise's steady spectrum.
    steady_db: Tensor
    # After the noise: the share of each band that passes, and what it then gets of the frame's mean density.
    passed: Tensor
    leakage: Tensor

    # These describe the filterbank, and are the same for every item.
    # The band's power in white noise. It is 0 for a band that holds no FFT bin.
    white: Tensor
    # Its share of the spectrum; and the same with the pre-emphasis, which is what leaks.
    band_shares: Tensor
    leaking_shares: Tensor
    # The standard deviation of its power in steady noise, over the mean; and its centre in units of mels.
    spread: Tensor
    places: Tensor


N_CONDITIONS, N_CONSTANT_CONDITIONS = len(Conditions._fields), Conditions._fields.index("along")


def frames_in(seconds: float, hop_seconds: float) -> int:
    return max(round(seconds / hop_seconds), 1)


def count_curve_knots(knots_per_unit: int, nyquist: float) -> int:
    return math.ceil((knots_per_unit - 1) * 1127 * math.log1p(nyquist / 700) / UNIT_MELS) + 1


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
    def shapes(
        cls, draws: int, n_bands: int, frames: int, hop_seconds: float, nyquist: float, preset: str
    ) -> "RandomNumbers":
        """There are fewer `draws` than items where channels are tied."""
        track = frames + FRAMES_APART * (draws - 1)
        moments = (frames - 1) // frames_in(NOISE_KNOT_SECONDS, hop_seconds) + 2

        def smooth(seconds: float) -> tuple[int, ...]:
            return n_bands + 1, track + frames_in(seconds, hop_seconds) - 1

        return cls(
            choices=(draws, N_CHOICES),
            starts=(TALKERS, 1),
            channel=(draws, count_curve_knots(CHANNEL_KNOTS, nyquist)),
            color=(draws, count_curve_knots(NOISE_COLOR_KNOTS, nyquist)),
            swell=(draws, moments),
            patches=(draws, count_curve_knots(NOISE_PATCH_KNOTS, nyquist), moments),
            ripple=smooth(ACOUSTICS[preset].ripple_seconds),
            fluctuation=smooth(ACOUSTICS[preset].fluctuation_seconds),
            agreement=smooth(ACOUSTICS[preset].fluctuation_seconds),
            flicker=(2, track),
        )

    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self]

    def flat_parts(self, numbers: Tensor) -> Sequence[Tensor]:
        return numbers.split_with_sizes(self.sizes())

    def cut_from(self, numbers: Tensor) -> "RandomNumbers":
        """From shapes to tensors of those shapes."""
        return RandomNumbers(*[part.view(shape) for part, shape in zip(self.flat_parts(numbers), self, strict=True)])
