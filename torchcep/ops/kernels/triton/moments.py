"""Normalising by the mean and the spread of an utterance.

A program takes a group of rows that share their statistics: one, or all of an item's.
"""

import triton
import triton.language as tl

from ...reference import moments
from ...specs.steps import Normalize, OverMean
from .arithmetic import at_least
from .common import constant, kernel
from .rows import FRAMES, Call, count_frames, place_program, store_gradient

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
def inverse_spread(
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
    inverse, _ = inverse_spread(tl.sum(squares), size, divides, correction, variance_epsilon, std_epsilon, least)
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
    inverse, bend = inverse_spread(tl.sum(squares), size, divides, correction, variance_epsilon, std_epsilon, least)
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


def spread_arguments(spread: moments.Spread) -> tuple[float, ...]:
    return int(spread.divides), *spread[1:]


def _launch_on_groups(step: Normalize | OverMean, call: Call, normalizing: object, dividing: object) -> None:
    n_rows = call.n_in if step.pooled else 1
    if isinstance(step, Normalize):
        call.launch(normalizing, call.n_in // n_rows, n_rows, *spread_arguments(step.spread))
    else:
        call.launch(dividing, call.n_in // n_rows, n_rows)


def forward(step: Normalize | OverMean, call: Call) -> None:
    _launch_on_groups(step, call, normalize_rows, divide_by_mean)


def backward(step: Normalize | OverMean, call: Call) -> None:
    _launch_on_groups(step, call, normalize_rows_backward, divide_by_mean_backward)
