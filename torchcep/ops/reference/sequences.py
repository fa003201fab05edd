"""Length-aware operations along the time axis of ``(batch, channels, frames)``."""

import torch
from torch import Tensor

from ..runtime import gpus
from ..runtime.modes import is_recording_for_elsewhere, is_recording_graph, needs_plain_torch
from ..runtime.products import exported_product, product
from ..settings import Count


def frame_numbers(values: Tensor) -> Tensor:
    return torch.arange(values.shape[-1], device=values.device)


def frame_counts(values: Tensor, lengths: Tensor | None) -> Tensor:
    """Each item's frames, at least 1, as ``(batch or 1, 1, 1)``."""
    if lengths is None:
        lengths = torch.ones(1, dtype=torch.int64, device=values.device) * values.shape[-1]
    return lengths.clamp_min(1)[:, None, None]


def mask_padding(values: Tensor, lengths: Tensor | None, fill: float = 0.0) -> Tensor:
    if lengths is None:
        return values
    return torch.where(frame_numbers(values) < lengths[:, None, None], values, fill)


def take_frames(values: Tensor, places: Tensor) -> Tensor:
    """The frames at `places`, which broadcasts over items and channels."""
    return values.gather(-1, places.expand(values.shape[0], values.shape[1], -1))


def first_frames(values: Tensor, count: int) -> Tensor:
    """For a graph, where a slice would put a condition on the length. Runtimes index rows faster than columns."""
    return values.mT.index_select(1, torch.arange(count, device=values.device)).mT.contiguous()


def frames_around(values: Tensor, lengths: Tensor | None, width: int) -> Tensor:
    """``(batch, width, channels, frames)``: the frames around each frame, with each item's ends repeated."""
    frames = values.shape[-1]
    places = torch.arange(frames + width - 1, device=values.device) - width // 2
    last = frame_counts(values, lengths) - 1
    if not (gpus.is_gpu(values.device) and values.requires_grad) or needs_plain_torch():
        padded = take_frames(values, torch.minimum(places.clamp_min(0), last))
    else:
        # On a GPU, the gradient of a frame that is gathered several times is summed in no fixed order.
        ends = torch.where(places < 0, values[..., 0, None], take_frames(values, last))
        padded = torch.where((places < 0) | (places > last), ends, torch.nn.functional.pad(values, (width // 2,) * 2))
    return torch.stack([padded.narrow(-1, shift, frames) for shift in range(width)], 1)


def filter_frames(values: Tensor, lengths: Tensor | None, taps: Tensor) -> Tensor:
    """Slides each row of `taps` (of odd width) along time. The filters' outputs follow one another as channels."""
    neighbors, taps = frames_around(values, lengths, taps.shape[1]), taps.to(values.dtype)
    if is_recording_for_elsewhere():
        # A quantiser would round a constant right factor.
        filtered = exported_product(taps, neighbors.transpose(1, 2))
        return torch.cat([filtered[:, :, row] for row in range(taps.shape[0])], 1)
    return torch.cat(product(neighbors.permute(0, 2, 3, 1), taps.mT).unbind(-1), 1)


def with_deltas(values: Tensor, lengths: Tensor | None, taps: Tensor, order: int) -> Tensor:
    """The values, what the filter makes of them, what it makes of that, and so on `order` times."""
    orders = [values]
    for _ in range(order):
        orders.append(filter_frames(orders[-1], lengths, taps))
    return torch.cat(orders, 1)


def doubled_ranks(values: Tensor, lengths: Tensor | None) -> Tensor:
    """Twice each value's rank among its item's frames, counted from 0, ties averaged. Padding gets 0."""
    values = values.detach()
    ordered, order = mask_padding(values, lengths, torch.inf).sort(-1)
    places = frame_numbers(values)
    ties = (ordered != take_frames(ordered, (places - 1).clamp_min(0))).long().cumsum(-1)
    sizes = torch.zeros_like(ties).scatter_add(-1, ties, torch.ones_like(ties))
    first_plus_last = 2 * sizes.cumsum(-1) - sizes - 1
    return mask_padding(torch.zeros_like(ties).scatter(-1, order, first_plus_last.gather(-1, ties)), lengths, 0)


def quantile_of(values: Tensor, lengths: Tensor | None, share: float) -> Tensor:
    """The value below which `share` of each item's frames lie, with no interpolation; 0 for an item with none."""

    def place_among(frames: Count) -> Count:
        # Whole-number arithmetic picks the same frame on every device and runtime.
        return (frames - 1) * round(share * 10_000) // 10_000

    places = place_among(frame_counts(values, lengths))
    if not values.is_cpu or torch.compiler.is_compiling() or needs_plain_torch():
        return mask_padding(take_frames(mask_padding(values, lengths, torch.inf).sort(-1).values, places), lengths)
    # Selecting beats sorting, but takes one place for all. Padding with enough -inf moves each item's place there.
    common = place_among(values.shape[-1])
    if lengths is not None:
        beyond = frame_numbers(values) - lengths[:, None, None]
        values = torch.where(beyond < 0, values, torch.where(beyond < common - places, -torch.inf, torch.inf))
    return mask_padding(values.kthvalue(common + 1, -1, keepdim=True).values, lengths)


def local_mean(values: Tensor, lengths: Tensor | None, window: int | None) -> Tensor:
    """The mean of the item's frames, or at each frame that of the last `window` frames."""
    if window is None:
        return mask_padding(values, lengths).sum(-1, keepdim=True) / frame_counts(values, lengths)
    return (_sliding_sums(widened(values), window) / (frame_numbers(values) + 1).clamp_max(window)).to(values.dtype)


def _sliding_sums(values: Tensor, window: int) -> Tensor:
    """A window is the start of one block of `window` frames and the end of the block before.

    Nothing is subtracted, so a loud passage or a NaN leaves no trace once it is out of the window.
    """
    frames = values.shape[-1]
    if not is_recording_graph() and frames <= window:
        return values.cumsum(-1)
    if not is_recording_graph():
        blocks = torch.nn.functional.pad(values, (0, -frames % window)).unflatten(-1, (-1, window))
        sums = blocks.cumsum(-1)
        sums[..., 1:, :-1] += blocks[..., :-1, 1:].flip(-1).cumsum(-1).flip(-1)
        return sums.flatten(-2)[..., :frames]
    # The same by indexing, since slices would fix the length. A graph also needs two blocks at any length.
    starts = torch.arange(frames // window + 2, device=values.device) * window
    places = starts[:, None] + torch.arange(window, device=values.device)
    blocks = values[:, :, torch.minimum(places, frame_counts(values, None)[0] - 1)]
    heads, tails = blocks.cumsum(-1).flatten(-2), blocks.flip(-1).cumsum(-1).flip(-1).flatten(-2)
    last = frame_numbers(values)
    first = (last - window + 1).clamp_min(0)
    return take_frames(heads, last) + torch.where(first % window == 0, 0, take_frames(tails, first))


def widened(values: Tensor) -> Tensor:
    """Float64, for running sums, on the devices that have it."""
    return values if values.device.type == "mps" else values.double()
