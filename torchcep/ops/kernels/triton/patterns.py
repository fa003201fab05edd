"""Filters across the bands, rectified and pooled, as reference/patterns.py defines them."""

import triton
import triton.language as tl

from ...reference import patterns
from ...specs.steps import Patterns
from .common import constant, kernel
from .rows import Call, count_frames, place_tile, store_gradient

_TIME_FILTERS, _PATTERNS = constant(patterns.N_TIME_FILTERS), constant(patterns.N_PATTERNS)
_REACH, _WIDTH, _FRAMES = constant(patterns.REACH), constant(patterns.WIDTH), constant(128)


@triton.jit
def _neighbor(band: tl.tensor, shift: tl.tensor, n_bands: tl.tensor) -> tl.tensor:
    return tl.maximum(tl.minimum(band + shift - _REACH, n_bands - 1), 0)


@triton.jit
def _filtered(
    x: tl.tensor, taps: tl.tensor, band: tl.tensor, n_bands: tl.tensor, n_frames: tl.tensor, exists: tl.tensor
) -> tl.tensor:
    """``(patterns, frames)``. `x` points at those frames of the first row, and `taps` at each pattern's first."""
    total = tl.zeros((_PATTERNS, _FRAMES), tl.float32)
    for tap in range(_WIDTH * _TIME_FILTERS):
        row = tap % _TIME_FILTERS * n_bands + _neighbor(band, tap // _TIME_FILTERS, n_bands)
        total += tl.load(taps + tap * _PATTERNS) * tl.load(x + row * n_frames, exists, 0.0)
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
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    taps: tl.tensor, pool: tl.int32,
) -> None:  # fmt: skip
    """A program gathers one row's gradient from each band that read it."""
    item, row, first = place_tile(n_in, n_frames, _FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, _FRAMES)[None, :]
    pattern, n_bands = tl.arange(0, _PATTERNS)[:, None], n_in // _TIME_FILTERS
    own, dy = row % n_bands, dy + item * dy_stride + pattern.to(tl.int64) * n_frames + t
    total = tl.zeros((_PATTERNS, _FRAMES), tl.float32)
    for band in range(tl.maximum(own - _REACH, 0), tl.minimum(own + _REACH + 1, n_bands)):
        # At the first and the last band, several taps read the same row.
        weights = tl.zeros((_PATTERNS, 1), tl.float32)
        for shift in range(_WIDTH):
            tap = tl.load(taps + (shift * _TIME_FILTERS + row // n_bands) * _PATTERNS + pattern)
            weights += tl.where(_neighbor(band, shift, n_bands) == own, tap, 0.0)
        past, below = band % pool, band // pool * _PATTERNS
        grad = tl.load(dy + below * n_frames, t < count, 0.0) * (pool - past).to(tl.float32)
        grad += tl.load(dy + (below + _PATTERNS) * n_frames, t < tl.where(past > 0, count, 0), 0.0) * past.to(
            tl.float32
        )
        filtered = _filtered(x + item * x_stride + t, taps + pattern, band, n_bands, n_frames, t < count)
        total += tl.where(filtered <= 0, 0.0, grad * weights)
    places = dx + item * dx_stride + row * n_frames + t
    store_gradient(places, tl.sum(total, 0, keep_dims=True) / (pool * pool), t < count, t < n_frames, adds)


def forward(step: Patterns, call: Call) -> None:
    n_groups = call.target.shape[1] // patterns.N_PATTERNS
    call.launch(pool_patterns, n_groups * call.n_tiles(_FRAMES), *call.tables, step.window, n_groups)


def backward(step: Patterns, call: Call) -> None:
    call.launch(pool_patterns_backward, call.n_in * call.n_tiles(_FRAMES), *call.tables, step.window)
