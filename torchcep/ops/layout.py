"""Moving the frames of ``(batch, channels, frames)``: padding, transposing and stacking them."""

from typing import NamedTuple

import torch
from torch import Tensor

from .backends import has_native_loops
from .cpu import native
from .modes import can_bypass_dispatcher, is_recording_graph
from .sequences import frame_counts, mask_padding, take_frames
from .settings import Count


def arranged(
    values: Tensor, lengths: Tensor | None, frames: int, fill: float = 0.0, *, time_major: bool = False
) -> Tensor:
    """A contiguous tensor of `frames` frames: each item's own, cut short or followed by `fill`.

    With `time_major` it is ``(batch, frames, channels)``.
    """
    if has_native_loops(values) and can_bypass_dispatcher(values):
        return native.arrange(values, lengths, frames, fill, time_major)
    values = mask_padding(values, lengths, fill)
    if is_recording_graph():
        # Padding by an amount that may be negative would put a condition on the length.
        places = torch.arange(frames, device=values.device)
        spare = torch.nn.functional.pad(values, (0, 2), value=fill)
        values = take_frames(spare, torch.minimum(places, frame_counts(spare, None) - 1))
    else:
        values = torch.nn.functional.pad(values[..., :frames], (0, max(frames - values.shape[-1], 0)), value=fill)
    return (values.mT if time_major else values).contiguous()


class Stacking(NamedTuple):
    """Output frame t joins the `width` frames from ``t * stride - before`` on.

    Beyond an item's ends lie `zeros`, or else its end frames. The rows go frame after frame, or else `by_channel`.
    """

    width: int
    stride: int
    before: int
    zeros: bool
    by_channel: bool

    def n_outputs(self, frames: Count) -> Count:
        return (frames + self.stride - 1) // self.stride

    def gather(self, values: Tensor, outputs: Tensor, last: Tensor | int, first_held: int = 0) -> Tensor:
        """The output frames numbered `outputs`, of items that end at frame `last` and are held from `first_held` on."""
        parts = []
        for place in range(self.width):
            wanted = outputs * self.stride + (place - self.before)
            nearest = torch.minimum(wanted.clamp_min(0), last + torch.zeros_like(wanted))
            part = take_frames(values, nearest - first_held)
            parts.append(torch.where(nearest == wanted, part, 0) if self.zeros else part)
        return torch.stack(parts, 2).flatten(1, 2) if self.by_channel else torch.cat(parts, 1)


def stacked(values: Tensor, lengths: Tensor | None, stacking: Stacking) -> Tensor:
    """Frames past an item's end are 0."""
    if has_native_loops(values) and can_bypass_dispatcher(values):
        return native.stack_frames(values, lengths, stacking)
    outputs = torch.arange(stacking.n_outputs(values.shape[-1]), device=values.device)
    joined = stacking.gather(values, outputs, frame_counts(values, lengths) - 1)
    return joined if lengths is None else mask_padding(joined, stacking.n_outputs(lengths))
