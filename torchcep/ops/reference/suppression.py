"""PNCC's suppression of noise, on linear band power."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime.modes import is_recording_graph
from ..runtime.products import across_channels
from .recursions import EnvelopeRule, delayed, track_envelope
from .sequences import frame_counts, frame_numbers, frames_around, take_frames

MEDIUM_REACH = 2
BAND_REACH = 4
PEAK_DECAY, MASKED_SHARE = 0.85, 0.2
LEAST_POWER = 1e-15
# This envelope rises slowly and falls fast, and so follows the noise under the speech.
LOWER_ENVELOPE = EnvelopeRule(gate=1.0, keep_rising=0.999, take_rising=0.001, keep_falling=0.5, take_falling=0.5)
START_SHARE = 0.9
# At their first frame both envelopes rise to this share of their input, and only the second counts as speech.
_RISEN_SHARE = LOWER_ENVELOPE.keep_rising * START_SHARE + LOWER_ENVELOPE.take_rising
FIRST_SHARE = _RISEN_SHARE * (1 - _RISEN_SHARE)
# This one decays steadily, and jumps up to any value above it.
PEAK_HOLD = EnvelopeRule(gate=PEAK_DECAY, keep_rising=0.0, take_rising=1.0, keep_falling=PEAK_DECAY, take_falling=0.0)


def with_medium_power(values: Tensor, lengths: Tensor | None) -> Tensor:
    """The powers, followed by their means over five frames, or over those of the five that exist."""
    places, last = frame_numbers(values), frame_counts(values, lengths) - 1
    before = (MEDIUM_REACH - places).clamp_min(0)
    after = (places + MEDIUM_REACH - last).clamp(0, MEDIUM_REACH)
    # A zero beyond each end makes the repeated frames add nothing.
    padded = torch.nn.functional.pad(torch.where(places <= last, values, 0), (1, 1))
    sums = take_frames(frames_around(padded, None, 2 * MEDIUM_REACH + 1).sum(1), places + 1)
    return torch.cat([values, sums / (2 * MEDIUM_REACH + 1 - before - after)], 1)


def neighbor_means(n_bands: int) -> np.ndarray:
    """The matrix that averages each band with those near it."""
    bands = np.arange(n_bands)
    near = np.abs(bands[:, None] - bands) <= BAND_REACH
    return near / near.sum(1, keepdims=True)


class _Envelopes(NamedTuple):
    """The last frame of each recursion."""

    lower: Tensor
    floor: Tensor
    peak: Tensor


def weighed_power(values: Tensor, state: Any, start_frame: int, neighbours: Tensor) -> tuple[Tensor, Any]:
    """Weighs the powers that `with_medium_power` gives by the share of each that is speech.

    Until the recursions start, the state is the number of frames that they still wait.
    """
    last = _Envelopes(*state) if isinstance(state, tuple) else None
    wait = 0 if last else start_frame if state is None else state
    weighed, envelopes = weighed_power_after(values, last, wait, neighbours)
    if wait and not is_recording_graph() and values.shape[-1] <= wait:
        return weighed, wait - values.shape[-1]
    return weighed, envelopes


def weighed_power_after(values: Tensor, last: Any, wait: Tensor | int, neighbours: Tensor) -> tuple[Tensor, _Envelopes]:
    """The recursions go on from their `last` frames, or start at frame `wait`.

    A `wait` of ``(batch, 1, 1)`` decides for each item: where it is negative, they have started.
    """
    power, medium = values.chunk(2, 1)
    is_early, may_wait = frame_numbers(values) < wait, isinstance(wait, Tensor) or wait > 0
    # Earlier frames hold each recursion at its starting value, and are weighed as the first frame is.
    start = torch.minimum(is_early.sum(-1, keepdim=True), frame_counts(values, None) - 1)

    def tracked(frames: Tensor, rule: EnvelopeRule, previous: Tensor | None, share: float) -> tuple[Tensor, Tensor]:
        if previous is None:
            first = share * take_frames(frames, start)[..., 0]
        elif isinstance(wait, Tensor):
            first = torch.where(wait[..., 0] < 0, previous, share * take_frames(frames, start)[..., 0])
        else:
            first = previous
        held = torch.where(is_early, first[..., None], frames) if may_wait else frames
        return track_envelope(held, first, rule), first

    last_lower, last_floor, last_peak = last or (None, None, None)
    envelope, _ = tracked(medium, LOWER_ENVELOPE, last_lower, START_SHARE)
    excess = (medium - envelope).clamp_min(0)
    floor, _ = tracked(excess, LOWER_ENVELOPE, last_floor, START_SHARE)
    peak, first_peak = tracked(excess, PEAK_HOLD, last_peak, 1.0)
    decayed = PEAK_DECAY * delayed(peak, first_peak)
    masked = torch.where(excess > decayed, excess, MASKED_SHARE * decayed)
    speech = torch.where(medium >= 2 * envelope, torch.maximum(masked, floor), floor)
    if may_wait:
        speech = torch.where(is_early, FIRST_SHARE * medium, speech)
    share = speech / torch.where(medium <= LEAST_POWER, torch.inf, medium)
    weighed = power * across_channels(neighbours, share)
    return weighed, _Envelopes(envelope[..., -1], floor[..., -1], peak[..., -1])
