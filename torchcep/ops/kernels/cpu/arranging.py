"""Launches the loop that pads, cuts and transposes a batch."""

import torch
from torch import Tensor

from . import native


def arrange(values: Tensor, lengths: Tensor | None, frames: int, fill: float, time_major: bool) -> Tensor:
    values, lengths = native.dense_batch(values, lengths)
    batch, channels, _ = values.shape
    out = values.new_empty((batch, frames, channels) if time_major else (batch, channels, frames))
    native.kernel.arrange(
        native.sequences(values, lengths), frames, fill, time_major, out.data_ptr(), torch.get_num_threads()
    )
    return out
