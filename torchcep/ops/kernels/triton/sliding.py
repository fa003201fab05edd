"""Normalising by a sliding window: ``y[t] = (x[t] - mean) / spread``, over the frames ``t - window + 1`` to ``t``.

Time is cut into blocks of `window` frames, so a window is a suffix of one block and a prefix of the next. Two prefix
sums give every window's sum, and nothing is ever subtracted from a running total. Values are taken relative to a frame
that lies inside the window: a constant then gives exactly zero, and float32 suffices for the squares.
"""

from typing import Any

import triton
import triton.language as tl

from ...runtime.sizes import next_power_of_two
from ...specs.steps import SlidingNormalize
from .common import ceil_div, kernel
from .moments import inverse_spread, spread_arguments
from .rows import Call, count_frames, place_program, store_gradient, strided

_LEAST_TILE = 512


@triton.jit
def _place_blocks(
    n_in: tl.tensor, n_frames: tl.tensor, window: tl.tensor, BLOCKS: tl.constexpr, WIDTH: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """The item and the row; each block's first frame, as a column; and the places within a block, as a row."""
    n_tiles = tl.cdiv(n_frames, BLOCKS * window)
    item, number = place_program(n_in * n_tiles)
    starts = ((number % n_tiles).to(tl.int32) * BLOCKS + tl.arange(0, BLOCKS)[:, None]) * window
    return item, number // n_tiles, starts, tl.arange(0, WIDTH)[None, :]


@kernel
def normalize_in_window(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    kept: tl.tensor, kept_stride: tl.int64, window: tl.int32, divides: tl.int32, correction: tl.int32,
    variance_epsilon: tl.float32, std_epsilon: tl.float32, least: tl.float32, BLOCKS: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """Keeps each frame's centered value, its inverse spread, and how that spread pulls on the window's frames."""
    item, row, starts, places = _place_blocks(n_in, n_frames, window, BLOCKS, WIDTH)
    count, t = count_frames(lengths, item, hop, offset, n_frames), starts + places
    x, kept = x + item * x_stride + row * n_frames, kept + item * kept_stride + 3 * row * n_frames + t
    exists, origin = (places < window) & (t < count), tl.load(x + starts, starts < count, 0.0)
    present = tl.where(exists, tl.load(x + t, exists, 0.0) - origin, 0.0)
    oldest = t + 1 - window
    is_earlier = (oldest >= 0) & (oldest < starts) & (starts < count)
    earlier = tl.where(is_earlier, tl.load(x + oldest, is_earlier, 0.0) - origin, 0.0)
    total = tl.cumsum(present, 1) + tl.cumsum(earlier, 1, reverse=True)
    squares = tl.cumsum(present * present, 1) + tl.cumsum(earlier * earlier, 1, reverse=True)
    size = tl.minimum(t + 1, window).to(tl.float32)
    mean = total / size
    centered = present - mean
    inverse, bend = inverse_spread(
        squares - total * mean, size, divides, correction, variance_epsilon, std_epsilon, least
    )
    result = tl.where(exists, centered * inverse, 0.0)
    tl.store(y + item * y_stride + row * n_frames + t, result, (places < window) & (t < n_frames))
    tl.store(kept, centered, exists)
    tl.store(kept + n_frames, inverse, exists)
    tl.store(kept + n_frames + n_frames, centered * bend, exists)


@triton.jit
def _through_statistics(
    x: tl.tensor, dy: tl.tensor, kept: tl.tensor, n_frames: tl.tensor, window: tl.tensor, readers: tl.tensor,
    exists: tl.tensor, own: tl.tensor, origin: tl.tensor, REVERSE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The running sum over `readers` of ``dy * inverse * (1 / size + pull * (own - mean))``."""
    grad = tl.load(dy + readers, exists, 0.0) * tl.load(kept + n_frames + readers, exists, 0.0)
    pulled = grad * tl.load(kept + n_frames + n_frames + readers, exists, 0.0)
    mean = tl.where(exists, tl.load(x + readers, exists, 0.0) - origin - tl.load(kept + readers, exists, 0.0), 0.0)
    steady = grad / tl.minimum(readers + 1, window).to(tl.float32) - pulled * mean
    return tl.cumsum(steady, 1, reverse=REVERSE) + (own - origin) * tl.cumsum(pulled, 1, reverse=REVERSE)


@kernel
def normalize_in_window_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    kept: tl.tensor, kept_stride: tl.int64, window: tl.int32, BLOCKS: tl.constexpr, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """The windows that hold a frame end in the rest of its block, or in the beginning of the next."""
    item, row, starts, places = _place_blocks(n_in, n_frames, window, BLOCKS, WIDTH)
    count, t = count_frames(lengths, item, hop, offset, n_frames), starts + places
    x, dy = x + item * x_stride + row * n_frames, dy + item * dy_stride + row * n_frames
    kept, exists = kept + item * kept_stride + 3 * row * n_frames, (places < window) & (t < count)
    own, ends, newest = tl.load(x + t, exists, 0.0), starts + window - 1, t + window - 1
    first, last = tl.load(x + starts, starts < count, 0.0), tl.load(x + ends, ends < count, 0.0)
    is_later = (places < window) & (newest > ends) & (newest < count)
    grad = tl.load(dy + t, exists, 0.0) * tl.load(kept + n_frames + t, exists, 0.0)
    grad -= _through_statistics(x, dy, kept, n_frames, window, t, exists, own, first, True)
    grad -= _through_statistics(x, dy, kept, n_frames, window, newest, is_later, own, last, False)
    store_gradient(dx + item * dx_stride + row * n_frames + t, grad, exists, (places < window) & (t < n_frames), adds)


def _launch(kernel: Any, step: SlidingNormalize, call: Call, *arguments: Any) -> None:
    width = next_power_of_two(step.window)
    blocks = ceil_div(_LEAST_TILE, width)
    programs = call.n_in * call.n_tiles(blocks * step.window)
    call.launch(kernel, programs, *strided(call.kept), step.window, *arguments, BLOCKS=blocks, WIDTH=width)


def forward(step: SlidingNormalize, call: Call) -> None:
    _launch(normalize_in_window, step, call, *spread_arguments(step.spread))


def backward(step: SlidingNormalize, call: Call) -> None:
    _launch(normalize_in_window_backward, step, call)
