"""Padding, cutting and transposing ``(batch, channels, frames)``."""

import torch
from torch import Tensor

from ..runtime.modes import is_recording_graph
from .sequences import frame_counts, mask_padding, take_frames


def arranged(
    values: Tensor, lengths: Tensor | None, frames: int, fill: float = 0.0, *, time_major: bool = False
) -> Tensor:
    """A contiguous tensor of `frames` frames: each item's own, cut short or followed by `fill`.

    With `time_major` it is ``(batch, frames, channels)``.
    """
    values = mask_padding(values, lengths, fill)
    if is_recording_graph():
        # Padding by an amount that may be negative would put a condition on the length.
        places = torch.arange(frames, device=values.device)
        spare = torch.nn.functional.pad(values, (0, 2), value=fill)
        values = take_frames(spare, torch.minimum(places, frame_counts(spare, None) - 1))
    else:
        values = torch.nn.functional.pad(values[..., :frames], (0, max(frames - values.shape[-1], 0)), value=fill)
    return (values.mT if time_major else values).contiguous()
