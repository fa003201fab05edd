"""Hot loops that the C++ takes only where no gradient is needed. Each is otherwise its definition."""

import torch
from torch import Tensor

from ..kernels.cpu import native
from ..reference import arranging, band_shapes, resampling, sequences
from ..reference.sequences import widened
from ..runtime.products import product
from .backends import can_call_native


def masked(values: Tensor, lengths: Tensor | None, fill: float = 0.0) -> Tensor:
    """``(batch, channels, frames)`` with `fill` past each item's length. With lengths, it is a new tensor."""
    if lengths is not None and can_call_native(values):
        return native.kernel.arranged(values, lengths.long(), values.shape[-1], fill, False)
    return sequences.mask_padding(values, lengths, fill)


def arranged(
    values: Tensor, lengths: Tensor | None, frames: int, fill: float = 0.0, *, time_major: bool = False
) -> Tensor:
    """See `reference.arranging.arranged`."""
    if can_call_native(values):
        return native.kernel.arranged(values, lengths if lengths is None else lengths.long(), frames, fill, time_major)
    return arranging.arranged(values, lengths, frames, fill, time_major=time_major)


def table_product(first: Tensor, second: Tensor) -> Tensor:
    """Of two small matrices. torch's takes a third of a short clip's time."""
    if second.dtype is first.dtype and can_call_native(first, second):
        return native.kernel.product(first, second)
    if first.dtype is second.dtype is torch.float32:
        return product(first, second)
    return product(widened(first), widened(second))


def filter_spans(weights: Tensor) -> Tensor:
    """See `reference.band_shapes.spans_of`. In torch it takes longer than a short clip does."""
    weights = weights.detach() if weights.requires_grad else weights
    return native.kernel.spans_of(weights) if can_call_native(weights) else band_shapes.spans_of(weights)


def resampled_stretch(signal: Tensor, table: Tensor, shape: resampling.FilterShape, start: int, count: int) -> Tensor:
    """See `reference.resampling.stretch`."""
    if can_call_native(signal, table):
        return native.kernel.resample(signal, table, shape, start, count, None, None)
    return resampling.stretch(signal, table, shape, start, count)
