"""What the fused operation's kernels share. Each works on a piece: some frames of some items, numbered as rows."""

import triton
import triton.language as tl

from ... import settings
from .common import constant

ZEROS, SYMMETRIC = constant(settings.ZEROS), constant(settings.SYMMETRIC)
TINY = constant(1.17549435e-38)


@triton.jit
def place_rows(
    rows: tl.tensor,
    lengths: tl.tensor,
    n_rows: tl.tensor,
    first_item: tl.tensor,
    first_frame: tl.tensor,
    piece_frames: tl.tensor,
    hop_length: tl.tensor,
    count_offset: tl.tensor,
    samples: tl.tensor,
    HAS_LENGTHS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Each row's item, frame and item length, and whether the item really has that frame."""
    items, frames = first_item + rows // piece_frames, first_frame + rows % piece_frames
    length = tl.zeros_like(rows) + samples
    if HAS_LENGTHS:
        length = tl.minimum(tl.load(lengths + items, rows < n_rows, 0), samples)
    return items, frames, length, (rows < n_rows) & (length > 0) & ((frames + 1) * hop_length <= length + count_offset)


@triton.jit
def raise_power(squared: tl.tensor, power: tl.tensor, POWER: tl.constexpr) -> tl.tensor:
    """`POWER` is the power if that is 1 or 2, and else 0."""
    if POWER != 2:
        empty = squared <= TINY
        root = tl.sqrt(squared) if POWER == 1 else tl.exp(0.5 * power * tl.log(tl.where(empty, 1.0, squared)))
        squared = tl.where(empty, 0.0, root)
    return squared


@triton.jit
def load_power(
    spectrum: tl.tensor, places: tl.tensor, mask: tl.tensor, power: tl.tensor, epsilon: tl.tensor, POWER: tl.constexpr
) -> tl.tensor:
    real, imaginary = tl.load(spectrum + 2 * places, mask, 0.0), tl.load(spectrum + 2 * places + 1, mask, 0.0)
    return raise_power(real * real + imaginary * imaginary + epsilon, power, POWER)


@triton.jit
def load_span(spans: tl.tensor, band: tl.tensor, n_bins: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    return tl.minimum(tl.maximum(tl.load(spans + 2 * band), 0), n_bins), tl.minimum(
        tl.load(spans + 2 * band + 1), n_bins
    )
