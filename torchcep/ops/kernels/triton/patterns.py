"""Filters across the bands, rectified and pooled, as reference/patterns.py defines them.

    filtered[p, b] = sum over s and f of taps[s, f, p] * x[f, clamp(b + s - REACH)]
    y[g, p] = sum over b of relu(filtered[p, b]) * max(pool - |b - g * pool|, 0) / pool ** 2

Backward takes two launches: the gradient of `filtered`, and then the adjoint filter.
"""

import triton
import triton.language as tl

from ...reference import patterns
from ...runtime.sizes import next_power_of_two
from ...specs.steps import Patterns
from .common import constant, kernel
from .rows import Call, count_frames, place_tile, store_gradient

_TIME_FILTERS, _PATTERNS = constant(patterns.N_TIME_FILTERS), constant(patterns.N_PATTERNS)
_PADDED_TIME_FILTERS = constant(next_power_of_two(patterns.N_TIME_FILTERS))
_REACH, _WIDTH, _FRAMES = constant(patterns.REACH), constant(patterns.WIDTH), constant(256)


@triton.jit
def _filtered(
    x: tl.tensor, taps: tl.tensor, band: tl.tensor, n_bands: tl.tensor, n_frames: tl.tensor, exists: tl.tensor
) -> tl.tensor:
    """``(patterns, frames)``. `x` points at those frames of the first row, and `taps` at each pattern's first."""
    total = tl.zeros((_PATTERNS, _FRAMES), tl.float32)
    for shift in range(_WIDTH):
        neighbor = tl.maximum(tl.minimum(band + shift - _REACH, n_bands - 1), 0)
        for time_filter in tl.static_range(_TIME_FILTERS):
            row = tl.load(x + (time_filter * n_bands + neighbor) * n_frames, exists, 0.0)
            total += tl.load(taps + (shift * _TIME_FILTERS + time_filter) * _PATTERNS) * row
    return total


@kernel
def pool_patterns(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    taps: tl.tensor, pool: tl.int32, n_groups: tl.int32,
) -> None:  # fmt: skip
    item, group, first = place_tile(n_groups, n_frames, _FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, _FRAMES)[None, :]
    pattern, n_bands, center = tl.arange(0, _PATTERNS)[:, None], n_in // _TIME_FILTERS, group * pool
    total = tl.zeros((_PATTERNS, _FRAMES), tl.float32)
    for band in range(tl.maximum(center - pool + 1, 0), tl.minimum(center + pool, n_bands)):
        filtered = _filtered(x + item * x_stride + t, taps + pattern, band, n_bands, n_frames, t < count)
        total += tl.where(filtered < 0, 0.0, filtered) * (pool - tl.abs(band - center)).to(tl.float32)
    tl.store(y + item * y_stride + (group * _PATTERNS + pattern) * n_frames + t, total / (pool * pool), t < n_frames)


@kernel
def pool_patterns_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    taps: tl.tensor, pool: tl.int32, grad_filtered: tl.tensor,
) -> None:  # fmt: skip
    """Back through the pooling and the rectifier. `grad_filtered` is ``(batch, bands, patterns, frames)``."""
    n_bands = n_in // _TIME_FILTERS
    item, band, first = place_tile(n_bands, n_frames, _FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, _FRAMES)[None, :]
    pattern, past_center = tl.arange(0, _PATTERNS)[:, None], band % pool
    # A band between two groups' centres belongs to both.
    lower = dy + item * dy_stride + (band // pool * _PATTERNS + pattern) * n_frames + t
    upper = tl.load(lower + _PATTERNS * n_frames.to(tl.int64), t < tl.where(past_center > 0, count, 0), 0.0)
    grad = tl.load(lower, t < count, 0.0) * (pool - past_center).to(tl.float32) + upper * past_center.to(tl.float32)
    filtered = _filtered(x + item * x_stride + t, taps + pattern, band, n_bands, n_frames, t < count)
    places = grad_filtered + ((item * n_bands + band) * _PATTERNS + pattern) * n_frames + t
    tl.store(places, tl.where(filtered <= 0, 0.0, grad / (pool * pool)), t < count)


@kernel
def filter_patterns_backward(
    x: tl.tensor, x_stride: tl.int64, grad_filtered: tl.tensor, grad_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    taps: tl.tensor,
) -> None:  # fmt: skip
    """A program gathers one band's gradient, for every time filter, from the bands that read it."""
    n_bands = n_in // _TIME_FILTERS
    item, band, first = place_tile(n_bands, n_frames, _FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, _FRAMES)[None, :]
    time_filter, grad_filtered = tl.arange(0, _PADDED_TIME_FILTERS)[:, None], grad_filtered + item * grad_stride + t
    is_filter, total = time_filter < _TIME_FILTERS, tl.zeros((_PADDED_TIME_FILTERS, _FRAMES), tl.float32)
    # The first and the last band also stand for the REACH bands beyond them.
    for unclamped in range(tl.where(band == 0, -_REACH, band), tl.where(band == n_bands - 1, band + _REACH, band) + 1):
        for reader in range(tl.maximum(unclamped - _REACH, 0), tl.minimum(unclamped + _REACH + 1, n_bands)):
            weights = taps + ((unclamped - reader + _REACH) * _TIME_FILTERS + time_filter) * _PATTERNS
            for pattern in tl.static_range(_PATTERNS):
                row = tl.load(grad_filtered + (reader * _PATTERNS + pattern) * n_frames, t < count, 0.0)
                total += tl.load(weights + pattern, is_filter, 0.0) * row
    places = dx + item * dx_stride + (time_filter * n_bands + band) * n_frames + t
    store_gradient(places, total, is_filter & (t < count), is_filter & (t < n_frames), adds)


def forward(step: Patterns, call: Call) -> None:
    n_groups = call.target.shape[1] // patterns.N_PATTERNS
    call.launch(pool_patterns, n_groups * call.n_tiles(_FRAMES), *call.tables, step.window, n_groups)


def backward(step: Patterns, call: Call) -> None:
    (batch, _, frames), n_bands = call.source.shape, call.n_in // patterns.N_TIME_FILTERS
    grad_filtered = call.source.new_empty(batch, n_bands * patterns.N_PATTERNS, frames)
    programs = n_bands * call.n_tiles(_FRAMES)
    call._replace(grad_source=None).launch(pool_patterns_backward, programs, *call.tables, step.window, grad_filtered)
    call._replace(target=grad_filtered).launch(filter_patterns_backward, programs, *call.tables)
