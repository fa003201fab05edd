"""Shifting and scaling each channel by constants: ``scale * (x - mean) / deviation + shift``."""

from typing import Any

import triton
import triton.language as tl

from ...specs.steps import Rescale, Standardize
from .common import kernel
from .rows import FRAMES, Call, count_frames, place_tile, store_gradient


@triton.jit
def _constant(table: tl.tensor, count: tl.tensor, row: tl.tensor, otherwise: tl.constexpr) -> tl.tensor:
    """The table has no value, one for all rows, or one for each."""
    return tl.load(table + tl.where(count > 1, row, 0), count > 0, otherwise)


@kernel
def shift_and_scale(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    deviations: tl.tensor, n_deviations: tl.int32, scale: tl.float32,
    means: tl.tensor, n_means: tl.int32, shift: tl.float32,
) -> None:  # fmt: skip
    item, row, first = place_tile(n_in, n_frames, FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, FRAMES)
    centered = tl.load(x + item * x_stride + row * n_frames + t, t < count, 0.0) - _constant(means, n_means, row, 0.0)
    result = scale * (centered / _constant(deviations, n_deviations, row, 1.0)) + shift
    tl.store(y + item * y_stride + row * n_frames + t, tl.where(t < count, result, 0.0), t < n_frames)


@kernel
def shift_and_scale_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    deviations: tl.tensor, n_deviations: tl.int32, scale: tl.float32,
) -> None:  # fmt: skip
    item, row, first = place_tile(n_in, n_frames, FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, FRAMES)
    grad = scale * tl.load(dy + item * dy_stride + row * n_frames + t, t < count, 0.0)
    grad /= _constant(deviations, n_deviations, row, 1.0)
    store_gradient(dx + item * dx_stride + row * n_frames + t, grad, t < count, t < n_frames, adds)


def _arguments(step: Standardize | Rescale, call: Call) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Those that scale, and those that shift. In place of an absent table goes a tensor that is never read."""
    if isinstance(step, Rescale):
        return (call.source, 0, step.scale), (call.source, 0, step.shift)
    tables = call.tables or [call.source]
    return (tables[-1], step.n_deviations, 1.0), (tables[0], step.n_means, 0.0)


def forward(step: Standardize | Rescale, call: Call) -> None:
    scaling, shifting = _arguments(step, call)
    call.launch(shift_and_scale, call.n_in * call.n_tiles(), *scaling, *shifting)


def backward(step: Standardize | Rescale, call: Call) -> None:
    scaling, _ = _arguments(step, call)
    call.launch(shift_and_scale_backward, call.n_in * call.n_tiles(), *scaling)
