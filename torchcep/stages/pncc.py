"""The noise suppression and power normalisation of PNCC (Kim and Stern)."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..ops.recursions import EnvelopeRule, delayed, smooth, track_envelope
from ..ops.sequences import filter_frames, frame_counts, frame_numbers, take_frames
from .base import RecursiveStage, Stage, across_channels, run_stage
from .compose import Chain
from .streams import StageStream

_MEDIUM_REACH = 2
_BAND_REACH = 4
_PEAK_DECAY, _MASKED_SHARE = 0.85, 0.2
_LEAST_POWER = 1e-15
# It rises slowly and falls fast, and so follows the noise under the speech.
_LOWER_ENVELOPE = EnvelopeRule(gate=1.0, keep_rising=0.999, take_rising=0.001, keep_falling=0.5, take_falling=0.5)
# It jumps to any value above its own decay.
_PEAK_HOLD = EnvelopeRule(
    gate=_PEAK_DECAY, keep_rising=0.0, take_rising=1.0, keep_falling=_PEAK_DECAY, take_falling=0.0
)


class _MediumTimePower(Stage):
    """The powers, followed by their means over five frames, or over those of the five that exist."""

    context = (_MEDIUM_REACH, _MEDIUM_REACH)
    taps: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_table("taps", np.ones((1, 2 * _MEDIUM_REACH + 1)))

    def build(self, n_channels: int) -> int:
        return 2 * n_channels

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        places, last = frame_numbers(values), frame_counts(values, lengths) - 1
        before = (_MEDIUM_REACH - places).clamp_min(0)
        after = (places + _MEDIUM_REACH - last).clamp(0, _MEDIUM_REACH)
        # A zero beyond each end makes the repeated frames add nothing.
        padded = torch.nn.functional.pad(torch.where(places <= last, values, 0), (1, 1))
        sums = take_frames(filter_frames(padded, None, self.taps), places + 1)
        return torch.cat([values, sums / (2 * _MEDIUM_REACH + 1 - before - after)], 1)


class _Envelopes(NamedTuple):
    """The last frame of each recursion."""

    lower: Tensor
    floor: Tensor
    peak: Tensor


class _WeighPower(RecursiveStage):
    """Takes what `_MediumTimePower` gives, and weighs the powers by the share of each that is speech."""

    asymmetric: Tensor
    peak_hold: Tensor
    neighbours: Tensor

    def build(self, n_channels: int) -> int:
        bands = np.arange(n_channels // 2)
        near = np.abs(bands[:, None] - bands) <= _BAND_REACH
        self.register_table("neighbours", near / near.sum(1, keepdims=True))
        self.register_table("asymmetric", _LOWER_ENVELOPE)
        self.register_table("peak_hold", _PEAK_HOLD)
        return len(bands)

    def advance(self, values: Tensor, state: Any) -> tuple[Tensor, Any]:
        power, medium = values.chunk(2, 1)
        asymmetric, peak_hold = self.asymmetric.to(values.dtype), self.peak_hold.to(values.dtype)
        last: Any = state and _Envelopes(*state)
        envelope = track_envelope(medium, last.lower if last else 0.9 * medium[..., 0], asymmetric)
        excess = (medium - envelope).clamp_min(0)
        floor = track_envelope(excess, last.floor if last else 0.9 * excess[..., 0], asymmetric)
        first_peak = last.peak if last else excess[..., 0]
        peak = track_envelope(excess, first_peak, peak_hold)
        decayed = _PEAK_DECAY * delayed(peak, first_peak)
        masked = torch.where(excess > decayed, excess, _MASKED_SHARE * decayed)
        speech = torch.where(medium >= 2 * envelope, torch.maximum(masked, floor), floor)
        share = speech / torch.where(medium <= _LEAST_POWER, torch.inf, medium)
        return power * across_channels(self.neighbours, share), _Envelopes(
            envelope[..., -1], floor[..., -1], peak[..., -1]
        )


class SuppressNoise(Stage):
    """PNCC's asymmetric noise suppression, temporal masking and smoothing across bands, on linear band power."""

    def __init__(self) -> None:
        super().__init__()
        self.steps = Chain(_MediumTimePower(), _WeighPower())

    def build(self, n_channels: int) -> int:
        return self.steps.bind(n_channels)

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return run_stage(self.steps, values, lengths)

    def stream(self) -> StageStream:
        return self.steps.stream()


class NormalizePower(RecursiveStage):
    """Divides by a running mean (memory 0.999) of the summed power, which starts at the first frame's."""

    rate: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_table("rate", [0.001])

    def advance(self, values: Tensor, state: Any) -> tuple[Tensor, Any]:
        total = values.sum(1, keepdim=True)
        mean = smooth(total, total[..., 0] if state is None else state, self.rate.to(values.dtype))
        return values / torch.where(mean <= _LEAST_POWER**2, torch.inf, mean), mean[..., -1]
