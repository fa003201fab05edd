"""Normalising by the mean and the spread of an utterance, or of a sliding window.

Over an utterance, a program takes a group of rows that share their statistics: one, or all of an item's.
"""

import triton
import triton.language as tl

from ...reference import moments
from ...specs.steps import Normalize, OverMean, SlidingNormalize
from .arithmetic import at_least
from .common import constant, kernel
from .rows import FRAMES, Call, count_frames, place_program, place_tile, store_gradient, strided

_LEAST_GAIN = constant(moments.LEAST_GAIN)


@triton.jit
def place_group(n_in: tl.tensor, n_rows: tl.tensor, n_frames: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The item, and where the group begins within it."""
    item, group = place_program(n_in // n_rows)
    return item, group * n_rows * n_frames


@triton.jit
def place_in_group(tile: tl.tensor, n_frames: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The frames of one of a group's tiles, and their places from the group's beginning."""
    n_tiles = tl.cdiv(n_frames, FRAMES)
    t = tile % n_tiles * FRAMES + tl.arange(0, FRAMES)
    return t, (tile // n_tiles).to(tl.int64) * n_frames + t


@triton.jit
def group_size(n_rows: tl.tensor, count: tl.tensor) -> tl.tensor:
    return n_rows.to(tl.float32) * tl.maximum(count, 1)


@triton.jit
def group_mean(x: tl.tensor, origin: tl.tensor, n_rows: tl.tensor, count: tl.tensor, n_frames: tl.tensor) -> tl.tensor:
    """Of the values less the `origin`."""
    totals = tl.zeros((FRAMES,), tl.float32)
    for tile in range(n_rows * tl.cdiv(n_frames, FRAMES)):
        t, places = place_in_group(tile, n_frames)
        totals += tl.where(t < count, tl.load(x + places, t < count, 0.0) - origin, 0.0)
    return tl.sum(totals) / group_size(n_rows, count)


@triton.jit
def _inverse_spread(
    squares: tl.tensor, size: tl.tensor, divides: tl.tensor, correction: tl.tensor, variance_epsilon: tl.tensor,
    std_epsilon: tl.tensor, least: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """From the sum of the squares. Also gives minus twice the derivative by that sum, over the result."""
    freedom = tl.maximum(size - correction, 1.0)
    variance = squares / freedom + variance_epsilon
    deviation = tl.sqrt(at_least(variance, least))
    inverse = 1 / (deviation + std_epsilon)
    bend = tl.where((variance < least) | (divides == 0), 0.0, inverse / deviation / freedom)
    return tl.where(divides != 0, inverse, 1.0), bend


@kernel
def normalize_rows(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    n_rows: tl.int32, divides: tl.int32, correction: tl.int32, variance_epsilon: tl.float32, std_epsilon: tl.float32,
    least: tl.float32,
) -> None:  # fmt: skip
    item, start = place_group(n_in, n_rows, n_frames)
    count, x = count_frames(lengths, item, hop, offset, n_frames), x + item * x_stride + start
    # Starting from the first frame makes a constant exactly zero, where a rounded mean would leave noise.
    origin, n_tiles = tl.load(x, count > 0, 0.0), n_rows * tl.cdiv(n_frames, FRAMES)
    mean, squares = group_mean(x, origin, n_rows, count, n_frames), tl.zeros((FRAMES,), tl.float32)
    for tile in range(n_tiles * divides):
        t, places = place_in_group(tile, n_frames)
        centered = tl.where(t < count, tl.load(x + places, t < count, 0.0) - origin - mean, 0.0)
        squares += centered * centered
    size = group_size(n_rows, count)
    inverse, _ = _inverse_spread(tl.sum(squares), size, divides, correction, variance_epsilon, std_epsilon, least)
    for tile in range(n_tiles):
        t, places = place_in_group(tile, n_frames)
        result = (tl.load(x + places, t < count, 0.0) - origin - mean) * inverse
        tl.store(y + item * y_stride + start + places, tl.where(t < count, result, 0.0), t < n_frames)


@kernel
def normalize_rows_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    n_rows: tl.int32, divides: tl.int32, correction: tl.int32, variance_epsilon: tl.float32, std_epsilon: tl.float32,
    least: tl.float32,
) -> None:  # fmt: skip
    item, start = place_group(n_in, n_rows, n_frames)
    count = count_frames(lengths, item, hop, offset, n_frames)
    x, dy, dx = x + item * x_stride + start, dy + item * dy_stride + start, dx + item * dx_stride + start
    origin, n_tiles = tl.load(x, count > 0, 0.0), n_rows * tl.cdiv(n_frames, FRAMES)
    mean, size = group_mean(x, origin, n_rows, count, n_frames), group_size(n_rows, count)
    squares = tl.zeros((FRAMES,), tl.float32)
    grads, products = squares, squares
    for tile in range(n_tiles):
        t, places = place_in_group(tile, n_frames)
        centered = tl.where(t < count, tl.load(x + places, t < count, 0.0) - origin - mean, 0.0)
        grad = tl.load(dy + places, t < count, 0.0)
        squares, grads, products = squares + centered * centered, grads + grad, products + grad * centered
    inverse, bend = _inverse_spread(tl.sum(squares), size, divides, correction, variance_epsilon, std_epsilon, least)
    mean_grad, pull = tl.sum(grads) / size, bend * tl.sum(products)
    for tile in range(n_tiles):
        t, places = place_in_group(tile, n_frames)
        centered = tl.load(x + places, t < count, 0.0) - origin - mean
        grad = inverse * (tl.load(dy + places, t < count, 0.0) - mean_grad - pull * centered)
        store_gradient(dx + places, grad, t < count, t < n_frames, adds)


@kernel
def divide_by_mean(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    n_rows: tl.int32,
) -> None:  # fmt: skip
    item, start = place_group(n_in, n_rows, n_frames)
    count, x = count_frames(lengths, item, hop, offset, n_frames), x + item * x_stride + start
    level = at_least(group_mean(x, 0.0, n_rows, count, n_frames), _LEAST_GAIN)
    for tile in range(n_rows * tl.cdiv(n_frames, FRAMES)):
        t, places = place_in_group(tile, n_frames)
        result = tl.where(t < count, tl.load(x + places, t < count, 0.0) / level, 0.0)
        tl.store(y + item * y_stride + start + places, result, t < n_frames)


@kernel
def divide_by_mean_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    n_rows: tl.int32,
) -> None:  # fmt: skip
    item, start = place_group(n_in, n_rows, n_frames)
    count = count_frames(lengths, item, hop, offset, n_frames)
    x, dy, dx = x + item * x_stride + start, dy + item * dy_stride + start, dx + item * dx_stride + start
    mean, n_tiles = group_mean(x, 0.0, n_rows, count, n_frames), n_rows * tl.cdiv(n_frames, FRAMES)
    level, products = at_least(mean, _LEAST_GAIN), tl.zeros((FRAMES,), tl.float32)
    for tile in range(n_tiles):
        t, places = place_in_group(tile, n_frames)
        products += tl.load(dy + places, t < count, 0.0) * (tl.load(x + places, t < count, 0.0) / level)
    pull = tl.where(mean < _LEAST_GAIN, 0.0, tl.sum(products) / group_size(n_rows, count))
    for tile in range(n_tiles):
        t, places = place_in_group(tile, n_frames)
        store_gradient(
            dx + places, (tl.load(dy + places, t < count, 0.0) - pull) / level, t < count, t < n_frames, adds
        )


@kernel
def normalize_in_window(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    kept: tl.tensor, kept_stride: tl.int64, window: tl.int32, divides: tl.int32, correction: tl.int32,
    variance_epsilon: tl.float32, std_epsilon: tl.float32, least: tl.float32,
) -> None:  # fmt: skip
    """Keeps each frame's centered value, its inverse spread, and how that spread pulls on the window's frames."""
    item, row, first = place_tile(n_in, n_frames, FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, FRAMES)
    x, kept = x + item * x_stride + row * n_frames + t, kept + item * kept_stride + 3 * row * n_frames + t
    present, size = tl.load(x, t < count, 0.0), tl.minimum(t + 1, window).to(tl.float32)
    n_lags, totals, squares = tl.minimum(window, count), tl.zeros_like(present), tl.zeros_like(present)
    # Differences from the present frame keep a constant at exactly zero.
    for lag in range(1, n_lags):
        totals += present - tl.load(x - lag, (t >= lag) & (t < count), present)
    centered = totals / size
    for lag in range(n_lags * divides):
        is_inside = (t >= lag) & (t < count)
        deviation = tl.where(is_inside, tl.load(x - lag, is_inside, 0.0) - present + centered, 0.0)
        squares += deviation * deviation
    inverse, bend = _inverse_spread(squares, size, divides, correction, variance_epsilon, std_epsilon, least)
    tl.store(y + item * y_stride + row * n_frames + t, tl.where(t < count, centered * inverse, 0.0), t < n_frames)
    tl.store(kept, centered, t < count)
    tl.store(kept + n_frames, inverse, t < count)
    tl.store(kept + n_frames + n_frames, centered * bend, t < count)


@kernel
def normalize_in_window_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    kept: tl.tensor, kept_stride: tl.int64, window: tl.int32,
) -> None:  # fmt: skip
    item, row, first = place_tile(n_in, n_frames, FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, FRAMES)
    x, dy = x + item * x_stride + row * n_frames, dy + item * dy_stride + row * n_frames
    kept, own = kept + item * kept_stride + 3 * row * n_frames, tl.load(x + t, t < count, 0.0)
    total = tl.zeros_like(own)
    for lag in range(tl.minimum(window, count)):
        reader = t + lag
        exists = reader < count
        grad = tl.load(dy + reader, exists, 0.0) * tl.load(kept + n_frames + reader, exists, 0.0)
        deviation = own - tl.load(x + reader, exists, 0.0) + tl.load(kept + reader, exists, 0.0)
        pull = deviation * tl.load(kept + n_frames + n_frames + reader, exists, 0.0)
        total += grad * (tl.where(lag == 0, 1.0, 0.0) - 1 / tl.minimum(reader + 1, window).to(tl.float32) - pull)
    store_gradient(dx + item * dx_stride + row * n_frames + t, total, t < count, t < n_frames, adds)


def _spread(step: Normalize | SlidingNormalize) -> tuple[float, ...]:
    return int(step.spread.divides), *step.spread[1:]


def _launch_on_groups(step: Normalize | OverMean, call: Call, normalizing: object, dividing: object) -> None:
    n_rows = call.n_in if step.pooled else 1
    if isinstance(step, Normalize):
        call.launch(normalizing, call.n_in // n_rows, n_rows, *_spread(step))
    else:
        call.launch(dividing, call.n_in // n_rows, n_rows)


def forward(step: Normalize | OverMean | SlidingNormalize, call: Call) -> None:
    if isinstance(step, SlidingNormalize):
        call.launch(normalize_in_window, call.n_in * call.n_tiles(), *strided(call.kept), step.window, *_spread(step))
    else:
        _launch_on_groups(step, call, normalize_rows, divide_by_mean)


def backward(step: Normalize | OverMean | SlidingNormalize, call: Call) -> None:
    if isinstance(step, SlidingNormalize):
        call.launch(normalize_in_window_backward, call.n_in * call.n_tiles(), *strided(call.kept), step.window)
    else:
        _launch_on_groups(step, call, normalize_rows_backward, divide_by_mean_backward)
