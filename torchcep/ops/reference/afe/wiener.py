"""The two Wiener passes that denoise the waveform."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..recursions import linear_recursion
from .building_blocks import Recursion, Sliding, averaging_rate, move, paired_spectrum, root
from .decisions import Depth, EachItem, SpeechTest
from .tables import BLOCK, DC_POLE, FLOOR, FRAME, WIENER_REACH, tables

# A block's spectrum starts this many samples before it, and so reaches into the second block after it.
_LEAD, _BLOCKS_SEEN = 20, 3
_LEAST_SNR = 0.079432823


class FirstPass(NamedTuple):
    """What the upper band and the speech flags read of the first pass, for each block."""

    power: Tensor
    gains: Tensor
    band_gains: Tensor
    speech_has_lasted: Tensor


def _noise_in_pauses(noise: Any, magnitude: Any, rate: Any) -> Any:
    return move(noise, magnitude, rate).clip(min=FLOOR)


def _noise_throughout(noise: Any, power: Any, early_rate: Any, is_late: Any) -> Any:
    """The next estimate of the noise's power. It falls faster than it rises, and ignores loud outliers."""
    ratio = power / noise
    growth = 0.1 * ratio / (1 + ratio) * (1 + 1 / (1 + 0.1 * ratio)) - 0.1
    return (move(noise, power, early_rate) + is_late * growth * noise).clip(min=FLOOR**2)


def _gain(denoised_before: Any, weight_of_before: Any, present_snr: Any, ratio: Any) -> Any:
    prior = weight_of_before * denoised_before + present_snr
    snr = (prior / (1 + prior) * ratio).clip(min=_LEAST_SNR)
    return snr / (1 + snr)


def _denoised_magnitude(before: Any, magnitude: Any, *for_gain: Any) -> Any:
    return _gain(before, *for_gain) * magnitude


class _Pass:
    """The base of both Wiener passes. Each returns its blocks two blocks late."""

    def __init__(self) -> None:
        self._windows = Sliding(_LEAD + _BLOCKS_SEEN * BLOCK, BLOCK, zeros_before=_LEAD)
        self._ages, self._pairs = Sliding(_BLOCKS_SEEN), Sliding(2, zeros_before=1)
        self._denoised = Recursion(_denoised_magnitude)

    def analyze(self, blocks: Tensor, ages: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The samples around each block, its age, its power spectrum, and the mean of that and the one before."""
        windows, ages = self._windows(blocks.flatten(1)), self._ages(ages)[..., 0]
        power = paired_spectrum(windows[..., :FRAME]) * (ages > 0)
        before, present = self._pairs(power).unbind(-1)
        return windows, ages, power, (before + present) / 2

    def gains(self, power: Tensor, magnitude: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Each bin's gain, and the magnitude that it leaves."""
        ratio = magnitude / noise
        for_gain = 0.98 / noise, 0.02 * (ratio - 1).clamp_min(0), ratio
        before, denoised = self._denoised(root(power), *for_gain)
        return _gain(before, *for_gain), denoised


def _filtered(windows: Tensor, band_gains: Tensor, ages: Tensor) -> Tensor:
    taps, first = (band_gains * (ages > 0)) @ tables().wiener_taps, _LEAD - WIENER_REACH
    blocks = windows.new_zeros(*windows.shape[:2], BLOCK)
    for place, tap in enumerate(taps.split(1, 2), first):
        blocks.addcmul_(windows[..., place : place + BLOCK], tap)
    return blocks


class Denoiser:
    """Takes blocks at 8 kHz and their ages, and gives those that are final: all but the last four."""

    def __init__(self) -> None:
        self._first, self._second = _Pass(), _Pass()
        self._speech_test, self._depth = EachItem(SpeechTest, (False, False)), EachItem(Depth, 0.0)
        self._first_noise = Recursion(_noise_in_pauses, FLOOR)
        self._second_noise = Recursion(_noise_throughout, FLOOR**2)
        self._signal_sums, self._neighbors = Sliding(_BLOCKS_SEEN), Sliding(BLOCK + 1, BLOCK, zeros_before=1)
        self._last_sample: Tensor | None = None

    def __call__(self, blocks: Tensor, ages: Tensor) -> tuple[Tensor, Tensor, FirstPass]:
        windows, ages, power, mean_power = self._first.analyze(blocks, ages)
        squares = windows[..., _LEAD : _LEAD + BLOCK].detach().square().sum(2, keepdim=True)
        is_pause, speech_has_lasted = self._speech_test(ages, 0.5 + 16 * (1 + squares / 64).log2()).split(1, 2)
        magnitude = root(mean_power)
        _, noise = self._first_noise(magnitude, is_pause * averaging_rate(ages, 100, 0.01))
        gains, denoised = self._first.gains(power, magnitude, noise)
        band_gains = gains @ tables().wiener_bands
        blocks, ages = self._second_pass(_filtered(windows, band_gains, ages), ages, denoised.detach().sum(2))
        return self._without_dc(blocks), ages, FirstPass(power, gains, band_gains, speech_has_lasted)

    def _second_pass(self, blocks: Tensor, ages: Tensor, signal_sums: Tensor) -> tuple[Tensor, Tensor]:
        windows, ages, power, mean_power = self._second.analyze(blocks, ages)
        _, noise_power = self._second_noise(mean_power, averaging_rate(ages, 11, 0.0), (ages >= 11).double())
        noise, signal = noise_power.sqrt(), self._signal_sums(signal_sums)
        gains, _ = self._second.gains(power, root(mean_power), noise)
        cubed_snr = signal.prod(2, keepdim=True) / noise.detach().sum(2, keepdim=True) ** 3
        depth = self._depth(ages, 20 / 3 * cubed_snr.clamp_min(1e-5).log10(), signal[..., -1:])
        return _filtered(windows, 1 - depth + depth * (gains @ tables().wiener_bands), ages), ages

    def _without_dc(self, blocks: Tensor) -> Tensor:
        """``y[p] = z[p] - z[p - 1] + DC_POLE y[p - 1]``, as a product within blocks and a recursion between them."""
        within = self._neighbors(blocks.flatten(1)).diff() @ tables().dc_within_block
        start = torch.zeros_like(within[:, 0, :1]) if self._last_sample is None else self._last_sample
        added = within[:, None, :, -1]
        ends = linear_recursion(torch.full_like(added, DC_POLE**BLOCK), added, start)[:, 0]
        self._last_sample = ends[:, -1:].clone()
        return torch.addcmul(within, torch.cat([start, ends[:, :-1]], 1)[..., None], tables().dc_from_before)
