"""What the kernels share. Each works on a piece: some frames of some items, numbered as rows, item after item."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl

from .. import settings

ZEROS, SYMMETRIC = tl.constexpr(settings.ZEROS), tl.constexpr(settings.SYMMETRIC)
NONE, LOG, ROOT = tl.constexpr(settings.NONE), tl.constexpr(settings.LOG), tl.constexpr(settings.ROOT)
TINY = tl.constexpr(1.17549435e-38)


def kernel(function: Callable[..., None]) -> Any:
    """Triton would compile anew for sizes of 1, multiples of 16 and each alignment, so for new lengths."""
    parameters = inspect.signature(function).parameters.values()
    return triton.jit(function, do_not_specialize=[p.name for p in parameters if p.annotation is not tl.constexpr])


@triton.jit
def program_range(axis: tl.constexpr, SIZE: tl.constexpr) -> tl.tensor:
    return tl.program_id(axis).to(tl.int64) * SIZE + tl.arange(0, SIZE)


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
def raise_power(squared: tl.tensor, power: tl.tensor, SQUARE: tl.constexpr) -> tl.tensor:
    if not SQUARE:
        empty = squared <= TINY
        squared = tl.where(empty, 0.0, tl.exp(0.5 * power * tl.log(tl.where(empty, 1.0, squared))))
    return squared


@triton.jit
def load_power(
    spectrum: tl.tensor, places: tl.tensor, mask: tl.tensor, power: tl.tensor, epsilon: tl.tensor, SQUARE: tl.constexpr
) -> tl.tensor:
    real, imaginary = tl.load(spectrum + 2 * places, mask, 0.0), tl.load(spectrum + 2 * places + 1, mask, 0.0)
    return raise_power(real * real + imaginary * imaginary + epsilon, power, SQUARE)


@triton.jit
def load_span(spans: tl.tensor, band: tl.tensor, n_bins: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    return tl.minimum(tl.maximum(tl.load(spans + 2 * band), 0), n_bins), tl.minimum(
        tl.load(spans + 2 * band + 1), n_bins
    )
