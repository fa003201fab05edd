"""Gaussianisation: torch sorts each group of rows, and every value then looks up its rank."""

import triton
import triton.language as tl

from ...reference import ranks
from ...specs.steps import Ranks
from .common import constant, kernel
from .moments import group_mean, group_size, place_group, place_in_group
from .rows import FRAMES, Call, count_frames, place_tile, store_gradient

_LEAST_SCALE, _LEAST_SLOPE, _MOST_RATIO = map(constant, (ranks.LEAST_SCALE, ranks.LEAST_SLOPE, ranks.MOST_RATIO))


@kernel
def pad_for_sorting(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
) -> None:  # fmt: skip
    item, row, first = place_tile(n_in, n_frames, FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, FRAMES)
    values = tl.load(x + item * x_stride + row * n_frames + t, t < count, float("inf"))
    tl.store(y + item * y_stride + row * n_frames + t, values, t < n_frames)


@triton.jit
def _lower_quantile(tail: tl.tensor) -> tl.tensor:
    """The normal distribution's, from 1e-11 to one half, to seven digits: Wichura's algorithm AS 241."""
    q = tail - 0.5
    r = 0.180625 - q * q
    central = (((59.10937472 * r + 159.29113202) * r + 50.434271938) * r + 3.3871327179) * q
    central /= ((67.1875636 * r + 78.757757664) * r + 17.895169469) * r + 1
    s = tl.sqrt(-tl.log(tail)) - 1.6
    outer = ((0.17023821103 * s + 1.3067284816) * s + 2.75681539) * s + 1.4234372777
    return tl.where(q >= -0.425, central, -outer / ((0.12021132975 * s + 0.7370016425) * s + 1))


@kernel
def score_ranks(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    ordered: tl.tensor, n_rows: tl.int32, largest_step: tl.int64,
) -> None:  # fmt: skip
    item, row, first = place_tile(n_in, n_frames, FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, FRAMES)
    values, size = tl.load(x + item * x_stride + row * n_frames + t, t < count, 0.0), n_rows.to(tl.int64) * count
    ordered += (item * n_in + row // n_rows * n_rows) * n_frames - 1
    below, up_to, step = tl.zeros((FRAMES,), tl.int64), tl.zeros((FRAMES,), tl.int64), largest_step
    while step > 0:
        fits = below + step <= size
        below += tl.where(fits & (tl.load(ordered + below + step, fits, 0.0) < values), step, 0)
        fits = up_to + step <= size
        up_to += tl.where(fits & (tl.load(ordered + up_to + step, fits, 0.0) <= values), step, 0)
        step //= 2
    # Mirroring the upper half keeps its tail as precise as the lower one, and the middle exactly zero.
    from_below, from_above = below + up_to, 2 * size - below - up_to
    tail = tl.maximum(tl.minimum(from_below, from_above), 1).to(tl.float32) / (2 * group_size(n_rows, count))
    side = tl.where(from_below < from_above, 1.0, tl.where(from_below > from_above, -1.0, 0.0))
    scores = tl.where(values != values, values, side * _lower_quantile(tail))
    tl.store(y + item * y_stride + row * n_frames + t, tl.where(t < count, scores, 0.0), t < n_frames)


@triton.jit
def _weight(centered: tl.tensor, scale: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """How much a value moves the scale, and its share of the slope."""
    ratio = tl.minimum(tl.maximum(centered / scale, -_MOST_RATIO), _MOST_RATIO)
    weight = ratio / (1 + ratio * ratio)
    return weight, ratio * weight


@kernel
def score_ranks_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    n_rows: tl.int32,
) -> None:  # fmt: skip
    """The gradient of the smooth stand-in, ``asinh(x / scale)``, with the reference's robust scale."""
    item, start = place_group(n_in, n_rows, n_frames)
    count, n_tiles = count_frames(lengths, item, hop, offset, n_frames), n_rows * tl.cdiv(n_frames, FRAMES)
    x, dy, dx = x + item * x_stride + start, dy + item * dy_stride + start, dx + item * dx_stride + start
    mean, size = group_mean(x, 0.0, n_rows, count, n_frames), group_size(n_rows, count)
    roots = tl.zeros((FRAMES,), tl.float32)
    weights, slopes, pulls = roots, roots, roots
    for tile in range(n_tiles):
        t, places = place_in_group(tile, n_frames)
        distance = tl.abs(tl.load(x + places, t < count, 0.0) - mean) + _LEAST_SCALE / 4
        roots += tl.where(t < count, tl.sqrt(tl.sqrt(distance)), 0.0)
    mean_root = tl.sum(roots) / size
    scale = (mean_root * mean_root) * (mean_root * mean_root)
    is_flat = scale <= _LEAST_SCALE
    scale = tl.where(is_flat, 1.0, scale)
    for tile in range(n_tiles):
        t, places = place_in_group(tile, n_frames)
        values = tl.load(x + places, t < count, 0.0)
        weight, slope = _weight(tl.where(t < count, values - mean, 0.0), scale)
        weights, slopes, ratio = weights + weight, slopes + slope, values / scale
        pulls += tl.load(dy + places, t < count, 0.0) * ratio / tl.sqrt(1 + ratio * ratio)
    mean_weight = tl.sum(weights) / size
    pull = tl.sum(pulls) / size / scale / tl.maximum(tl.sum(slopes) / size, _LEAST_SLOPE)
    for tile in range(n_tiles):
        t, places = place_in_group(tile, n_frames)
        values = tl.load(x + places, t < count, 0.0)
        grad = tl.load(dy + places, t < count, 0.0) / tl.sqrt(1 + (values / scale) * (values / scale)) / scale
        grad -= pull * (_weight(values - mean, scale)[0] - mean_weight)
        store_gradient(dx + places, tl.where(is_flat, 0.0, grad), t < count, t < n_frames, adds)


def forward(step: Ranks, call: Call) -> None:
    n_rows, programs = call.n_in if step.pooled else 1, call.n_in * call.n_tiles()
    padded, size = call.source.new_empty(call.source.shape), n_rows * call.source.shape[2]
    call._replace(target=padded).launch(pad_for_sorting, programs)
    call.launch(score_ranks, programs, padded.view(-1, size).sort().values, n_rows, 1 << (size.bit_length() - 1))


def backward(step: Ranks, call: Call) -> None:
    n_rows = call.n_in if step.pooled else 1
    call.launch(score_ranks_backward, call.n_in // n_rows, n_rows)
