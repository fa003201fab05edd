"""Filters along time. Each item's first and last frames are repeated beyond its ends."""

import triton
import triton.language as tl

from ...specs.steps import Deltas, Filter
from .common import kernel
from .rows import FRAMES, Call, count_frames, place_program, place_tile, store_gradient


@triton.jit
def _filtered(row: tl.tensor, taps: tl.tensor, width: tl.tensor, t: tl.tensor, count: tl.tensor) -> tl.tensor:
    total = tl.zeros(t.shape, tl.float32)
    for tap in range(width):
        source = tl.maximum(tl.minimum(t + tap - width // 2, count - 1), 0)
        total += tl.load(taps + tap) * tl.load(row + source, t < count, 0.0)
    return tl.where(t < count, total, 0.0)


@triton.jit
def _unfiltered(grad: tl.tensor, taps: tl.tensor, width: tl.tensor, t: tl.tensor, count: tl.tensor) -> tl.tensor:
    """The adjoint. An end frame also gets what went to its repetitions."""
    total, reach = tl.zeros(t.shape, tl.float32), width // 2
    for tap in range(width):
        reader = t - tap + reach
        total += tl.load(taps + tap) * tl.load(grad + reader, (reader >= 0) & (reader < count), 0.0)
    head, tail, to_first, to_last = 0.0, 0.0, 0.0, 0.0
    for beyond in range(1, reach + 1):
        head += tl.load(grad + beyond - 1, beyond <= count, 0.0)
        tail += tl.load(grad + count - beyond, beyond <= count, 0.0)
        to_first += head * tl.load(taps + reach - beyond)
        to_last += tail * tl.load(taps + reach + beyond)
    return total + tl.where(t == 0, to_first, 0.0) + tl.where(t == count - 1, to_last, 0.0)


@kernel
def filter_rows(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    taps: tl.tensor, n_filters: tl.int32, width: tl.int32,
) -> None:  # fmt: skip
    item, output, first = place_tile(n_filters * n_in, n_frames, FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, FRAMES)
    result = _filtered(x + item * x_stride + output % n_in * n_frames, taps + output // n_in * width, width, t, count)
    tl.store(y + item * y_stride + output * n_frames + t, result, t < n_frames)


@kernel
def filter_rows_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    taps: tl.tensor, n_filters: tl.int32, width: tl.int32,
) -> None:  # fmt: skip
    item, row, first = place_tile(n_in, n_frames, FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, FRAMES)
    total = tl.zeros((FRAMES,), tl.float32)
    for each in range(n_filters):
        total += _unfiltered(
            dy + item * dy_stride + (each * n_in + row) * n_frames, taps + each * width, width, t, count
        )
    store_gradient(dx + item * dx_stride + row * n_frames + t, total, t < count, t < n_frames, adds)


@kernel
def append_deltas(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    taps: tl.tensor, order: tl.int32, width: tl.int32,
) -> None:  # fmt: skip
    """A program takes a whole row, since each order reads what other threads wrote for the one before."""
    item, row = place_program(n_in)
    count, apart = count_frames(lengths, item, hop, offset, n_frames), n_in.to(tl.int64) * n_frames
    x, y = x + item * x_stride + row * n_frames, y + item * y_stride + row * n_frames
    for first in range(0, n_frames, FRAMES):
        t = first + tl.arange(0, FRAMES)
        tl.store(y + t, tl.load(x + t, t < count, 0.0), t < n_frames)
    for below in range(order):
        tl.debug_barrier()
        for first in range(0, n_frames, FRAMES):
            t = first + tl.arange(0, FRAMES)
            tl.store(y + (below + 1) * apart + t, _filtered(y + below * apart, taps, width, t, count), t < n_frames)


@kernel
def append_deltas_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    taps: tl.tensor, order: tl.int32, width: tl.int32, totals: tl.tensor,
) -> None:  # fmt: skip
    """`totals` are ``(batch, channels, order - 1, frames)``: the whole gradients of the orders in between."""
    item, row = place_program(n_in)
    count, apart = count_frames(lengths, item, hop, offset, n_frames), n_in.to(tl.int64) * n_frames
    dy, totals = dy + item * dy_stride + row * n_frames, totals + (item * n_in + row) * (order - 1) * n_frames
    above = dy + order * apart
    for done in range(1, order):
        for first in range(0, count, FRAMES):
            t = first + tl.arange(0, FRAMES)
            own = tl.load(dy + (order - done) * apart + t, t < count, 0.0)
            tl.store(totals + t, own + _unfiltered(above, taps, width, t, count), t < count)
        tl.debug_barrier()
        above, totals = totals, totals + n_frames
    for first in range(0, n_frames, FRAMES):
        t = first + tl.arange(0, FRAMES)
        total = tl.load(dy + t, t < count, 0.0) + _unfiltered(above, taps, width, t, count)
        store_gradient(dx + item * dx_stride + row * n_frames + t, total, t < count, t < n_frames, adds)


def forward(step: Filter | Deltas, call: Call) -> None:
    if isinstance(step, Filter):
        call.launch(filter_rows, call.target.shape[1] * call.n_tiles(), *call.tables, step.n_filters, step.width)
    else:
        call.launch(append_deltas, call.n_in, *call.tables, step.order, step.width)


def backward(step: Filter | Deltas, call: Call) -> None:
    if isinstance(step, Filter):
        call.launch(filter_rows_backward, call.n_in * call.n_tiles(), *call.tables, step.n_filters, step.width)
    else:
        totals = call.source.new_empty(max(call.source.numel() * (step.order - 1), 1))
        call.launch(append_deltas_backward, call.n_in, *call.tables, step.order, step.width, totals)
