"""The noise suppression and power normalisation of PNCC (Kim and Stern)."""

from typing import Any, Literal, NamedTuple, get_args

import numpy as np
import torch
from torch import Tensor

from .._checks import choice, number, whole_number
from ..ops.modes import is_recording_graph
from ..ops.recursions import EnvelopeRule, delayed, smooth, track_envelope
from ..ops.sequences import filter_frames, frame_counts, frame_numbers, local_mean, take_frames
from .base import RecursiveStage, Stage, across_channels, run_stage
from .compose import Chain
from .streams import StageStream

MeanPower = Literal["running", "utterance", "first_frame"]

# Their 4e7, on 16-bit samples and with filters of unit energy in Hz.
_AUTHORS_START = 4e7 * 15.625 / 32768**2
_MEDIUM_REACH = 2
_BAND_REACH = 4
_PEAK_DECAY, _MASKED_SHARE = 0.85, 0.2
_LEAST_POWER = 1e-15
# It rises slowly and falls fast, and so follows the noise under the speech.
_LOWER_ENVELOPE = EnvelopeRule(gate=1.0, keep_rising=0.999, take_rising=0.001, keep_falling=0.5, take_falling=0.5)
_START_SHARE = 0.9
# At their first frame both envelopes rise to this share of their input, and only the second counts as speech.
_RISEN_SHARE = _LOWER_ENVELOPE.keep_rising * _START_SHARE + _LOWER_ENVELOPE.take_rising
_FIRST_SHARE = _RISEN_SHARE * (1 - _RISEN_SHARE)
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
    start_frame = 0

    def __init__(self, start_frame: int) -> None:
        super().__init__()
        self.start_frame = start_frame

    def build(self, n_channels: int) -> int:
        bands = np.arange(n_channels // 2)
        near = np.abs(bands[:, None] - bands) <= _BAND_REACH
        self.register_table("neighbours", near / near.sum(1, keepdims=True))
        self.register_table("asymmetric", _LOWER_ENVELOPE)
        self.register_table("peak_hold", _PEAK_HOLD)
        return len(bands)

    def advance(self, values: Tensor, state: Any) -> tuple[Tensor, Any]:
        """Until the recursions start, the state is the number of frames that they still wait."""
        power, medium = values.chunk(2, 1)
        last: Any = _Envelopes(*state) if isinstance(state, tuple) else None
        wait = 0 if last else self.start_frame if state is None else state
        is_early = frame_numbers(values) < wait
        # Earlier frames hold each recursion at its starting value, and are weighed as the first frame is.
        start = torch.minimum(is_early.sum(), frame_counts(values, None) - 1)

        def tracked(frames: Tensor, rule: Tensor, previous: Tensor | None, share: float) -> tuple[Tensor, Tensor]:
            first = share * take_frames(frames, start)[..., 0] if previous is None else previous
            held = torch.where(is_early, first[..., None], frames) if wait else frames
            return track_envelope(held, first, rule.to(values.dtype)), first

        envelope, _ = tracked(medium, self.asymmetric, last and last.lower, _START_SHARE)
        excess = (medium - envelope).clamp_min(0)
        floor, _ = tracked(excess, self.asymmetric, last and last.floor, _START_SHARE)
        peak, first_peak = tracked(excess, self.peak_hold, last and last.peak, 1.0)
        decayed = _PEAK_DECAY * delayed(peak, first_peak)
        masked = torch.where(excess > decayed, excess, _MASKED_SHARE * decayed)
        speech = torch.where(medium >= 2 * envelope, torch.maximum(masked, floor), floor)
        if wait:
            speech = torch.where(is_early, _FIRST_SHARE * medium, speech)
        share = speech / torch.where(medium <= _LEAST_POWER, torch.inf, medium)
        weighed = power * across_channels(self.neighbours, share)
        if wait and not is_recording_graph() and values.shape[-1] <= wait:
            return weighed, wait - values.shape[-1]
        return weighed, _Envelopes(envelope[..., -1], floor[..., -1], peak[..., -1])


class SuppressNoise(Stage):
    """PNCC's asymmetric noise suppression, temporal masking and smoothing across bands, on linear band power.

    Args:
        start_frame: Where the noise's envelopes begin, from 0 to 2. The authors' program, and `PNCC`, begin at 2, the
            first frame with two others on each side.
    """

    def __init__(self, *, start_frame: int = 0) -> None:
        super().__init__()
        self.steps = Chain(_MediumTimePower(), _WeighPower(whole_number("start_frame", start_frame, 0, _MEDIUM_REACH)))

    def build(self, n_channels: int) -> int:
        return self.steps.bind(n_channels)

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return run_stage(self.steps, values, lengths)

    def stream(self) -> StageStream:
        return self.steps.stream()


class NormalizePower(RecursiveStage):
    """Divides each frame by the mean of the power summed over the bands, as PNCC does.

    Args:
        mean: ``"running"`` has a memory of 0.999, and begins at `start`, as in the authors' program. ``"utterance"``
            is the mean of the whole item: it suits audio of unknown level, and cannot stream. ``"first_frame"`` begins
            the running mean at the first frame's power, which is usually a pause; it is for models trained that way.
        start: The authors' constant, for PNCC's bands and samples within [-1, 1].
    """

    rate: Tensor
    streaming_form = "NormalizePower(mean='running'), or PNCC(mean_power='running')"

    def __init__(self, *, mean: MeanPower = "running", start: float = _AUTHORS_START) -> None:
        super().__init__()
        self.mean, self.start = choice("mean", mean, get_args(MeanPower)), number("start", start, 0, 1e30)
        self.context = None if mean == "utterance" else self.context
        self.register_table("rate", [0.001])

    def advance(self, values: Tensor, state: Any) -> tuple[Tensor, Any]:
        total = values.sum(1, keepdim=True)
        if state is None:
            state = total[..., 0] if self.mean == "first_frame" else torch.full_like(total[..., 0], self.start)
        mean = smooth(total, state, self.rate.to(values.dtype))
        return _over(values, mean), mean[..., -1]

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        if self.mean != "utterance":
            return super().transform(values, lengths)
        return _over(values, local_mean(values.sum(1, keepdim=True), lengths, None))

    def stream(self) -> StageStream:
        return Stage.stream(self) if self.context is None else super().stream()


def _over(values: Tensor, mean: Tensor) -> Tensor:
    return values / torch.where(mean <= _LEAST_POWER**2, torch.inf, mean)
