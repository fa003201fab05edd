"""Joining neighbouring frames into one, which may lower the frame rate."""

import torch
from torch import Tensor

from ..settings import Count
from .sequences import take_frames


def strided_count(frames: Count, stride: int) -> Count:
    """How many frames remain of so many, if every `stride`-th is kept from the first on."""
    return frames if stride == 1 else (frames + stride - 1) // stride


def joined_frames(
    values: Tensor, centers: Tensor, last: Tensor | int, before: int, after: int, zeros: bool, by_channel: bool
) -> Tensor:
    """One frame for each of the `centers`, which joins the frames from `before` it to `after` it.

    Items run from frame 0 to frame `last`. Beyond their ends lie `zeros`, or else their end frames. The result's
    channels go frame after frame, or else `by_channel`.
    """
    parts = []
    for lag in range(-before, after + 1):
        wanted = centers + lag
        nearest = torch.minimum(wanted.clamp_min(0), last + torch.zeros_like(wanted))
        part = take_frames(values, nearest)
        parts.append(torch.where(nearest == wanted, part, 0) if zeros else part)
    return torch.stack(parts, 2).flatten(1, 2) if by_channel else torch.cat(parts, 1)
