"""From blocks of samples to the AFE's frames."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .building_blocks import Recursion, Sliding, averaging_rate, floored_log, move, paired_spectrum, power_spectrum
from .decisions import EachItem, UpperSpeechTest
from .pitch import pitch_weights
from .tables import BLOCK, BLOCKS_FOR_A_FRAME, FLOOR, FRAME, SPLIT_HISTORY, tables
from .wiener import Denoiser, FirstPass

# Work in pieces of about this many frames stays in the cache, and bounds the memory.
_FRAMES_AT_ONCE, _LEAST_BLOCKS_AT_ONCE = 1024, 16
_BLOCKS_IN_A_FRAME = 3
_PREEMPHASIS = 0.9


class Outputs(NamedTuple):
    """What has become final. The three fields lag the input by six, four and two blocks."""

    features: Tensor
    denoised: Tensor
    first_pass: FirstPass


def _upper_noise(noise: Any, power: Any, rate_falling: Any, rate_rising: Any) -> Any:
    change = power - noise
    return (noise + rate_falling * change.clip(max=0) + rate_rising * change.clip(min=0)).clip(min=FLOOR)


class _UpperHalf:
    """At 16 kHz: three more log energies, for 4 to 8 kHz, which are denoised as much as the bands just below were."""

    def __init__(self) -> None:
        self._frames = Sliding(BLOCKS_FOR_A_FRAME * BLOCK, BLOCK)
        # The first pass runs four blocks ahead of the frames.
        self._joint_before = Sliding(5)
        self._speech_test, self._noise = EachItem(UpperSpeechTest, False), Recursion(_upper_noise)

    def __call__(self, blocks: Tensor, ages: Tensor, power_before: Tensor, power_after: Tensor) -> Tensor:
        table = tables()
        energies = paired_spectrum(self._frames(blocks.flatten(1))[..., :FRAME]) @ table.upper_bands
        is_pause = self._speech_test(ages, energies.detach().sum(2, keepdim=True).clamp_min(0.001).log())
        rate = averaging_rate(ages, 100, 0.01)
        _, noise = self._noise(energies, is_pause * rate, is_pause * torch.where(ages < 10, rate, 0.005))
        subtracted = torch.maximum(energies - 1.5 * noise, 0.1 * energies)
        before = self._joint_before(floored_log(power_before @ table.joint_before))[..., 0]
        change = (floored_log(power_after @ table.joint_after) - before) @ table.joint_weights[:, None]
        emphasis = 1 + _PREEMPHASIS
        return 0.7 * (floored_log(energies) + change + math.log(emphasis)) + 0.3 * floored_log(emphasis * subtracted)


class Pipeline:
    """One utterance for each item. The first call needs `BLOCKS_FOR_A_FRAME` blocks, and each later call one."""

    def __init__(self, is_wide_band: bool, equalize: bool) -> None:
        self._block = BLOCK * (2 if is_wide_band else 1)
        self._wide_blocks = Sliding(SPLIT_HISTORY + 2 * BLOCK, 2 * BLOCK, zeros_before=SPLIT_HISTORY)
        self._upper_half = _UpperHalf() if is_wide_band else None
        self._denoiser, self._bias = Denoiser(), Recursion(move) if equalize else None
        self._frames = Sliding(1 + _BLOCKS_IN_A_FRAME * BLOCK, BLOCK, zeros_before=1)
        self._frame_ages = Sliding(_BLOCKS_IN_A_FRAME)
        self._age: Tensor | float = 0.0

    def pieces(self, signal: Tensor) -> Iterator[Outputs]:
        """Takes whole blocks of ``(batch, samples)``, within [-1, 1] and on the CPU."""
        blocks_at_once = max(_FRAMES_AT_ONCE // len(signal), _LEAST_BLOCKS_AT_ONCE)
        for samples in signal.split(blocks_at_once * self._block, 1):
            yield self._piece(32768 * samples.double())

    def _piece(self, samples: Tensor) -> Outputs:
        blocks, table = samples.unflatten(1, (-1, self._block)), tables()
        has_started = ((blocks != 0).any(2, keepdim=True).cumsum(1) + self._age) > 0
        ages = self._age + has_started.cumsum(1, dtype=torch.float64)
        self._age = ages[:, -1:]
        if self._upper_half is not None:
            blocks, upper_blocks = (self._wide_blocks(samples) @ table.split).chunk(2, 2)
        denoised, ages, first_pass = self._denoiser(blocks, ages)
        ages = self._frame_ages(ages)[..., 0]
        energy, power = _weighed_spectrum(self._frames(denoised.flatten(1)))
        logs = floored_log(power @ table.cepstrum_bands)
        if self._upper_half is not None:
            upper = self._upper_half(upper_blocks, ages, first_pass.power, power)
            below, above = logs[..., -1:], upper[..., :1]
            logs = torch.cat([logs[..., :-1], move(below, above, 0.2), move(above, below, 0.2), upper[..., 1:]], 2)
            energy = energy + logs[..., -3:].exp().sum(2, keepdim=True) / (1 + _PREEMPHASIS)
        cepstra, log_energy = logs @ table.cosines[logs.shape[2]], energy.clamp_min(math.exp(-50)).log()
        shape = cepstra[..., 1:]
        if self._bias is not None:
            rate = 9 / 1024 * (log_energy - 211 / 64).clamp(0, 1) * (ages > 0)
            bias, _ = self._bias(shape - table.equalizer_target, rate)
            shape = shape - bias
        return Outputs(torch.cat([shape, cepstra[..., :1], log_energy], 2) * (ages > 0), denoised / 32768, first_pass)


def _weighed_spectrum(windows: Tensor) -> tuple[Tensor, Tensor]:
    """Each frame's energy and power spectrum. A window begins one sample early, which is not weighed."""
    frames = windows[..., 1 : FRAME + 1]
    with np.errstate(all="ignore"):
        weights = pitch_weights(frames.numpy(force=True).reshape(-1, FRAME))
    frames = frames * torch.from_numpy(weights).view(frames.shape)
    emphasized = torch.add(frames, torch.cat([windows[..., :1], frames[..., :-1]], 2), alpha=-_PREEMPHASIS)
    return frames.square().sum(2, keepdim=True), power_spectrum(emphasized * tables().hamming)
