"""PCEN, and PNCC's division by the running power. Both keep their running mean, and go backwards through it."""

import torch
import triton
import triton.language as tl

from ...reference import gain_control
from ...specs.steps import Pcen, RunningPower
from .arithmetic import decaying_sums, expm1, log1p
from .common import constant, kernel
from .rows import RECURSION_FRAMES, Call, count_frames, place_program, store_gradient, strided

_LEAST_MEAN_POWER = constant(gain_control.LEAST_MEAN_POWER)
_ROWS = constant(8)


@triton.jit
def _frames(first: tl.tensor) -> tl.tensor:
    return first + tl.arange(0, RECURSION_FRAMES)[None, :]


@triton.jit
def _frames_backwards(first: tl.tensor, n_frames: tl.tensor) -> tl.tensor:
    """The last tile first, and its last frame first. Some frames may lie past the tensor's end."""
    return tl.cdiv(n_frames, RECURSION_FRAMES) * RECURSION_FRAMES - 1 - _frames(first)


@triton.jit
def _before_first(x: tl.tensor, count: tl.tensor, from_first_frame: tl.tensor) -> tl.tensor:
    """The smoothed energy that PCEN begins with."""
    return tl.load(x, count * from_first_frame > 0, 1.0)


@kernel
def pcen(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    kept: tl.tensor, kept_stride: tl.int64, eps: tl.float32, from_first_frame: tl.int32,
    rates: tl.tensor, alphas: tl.tensor, deltas: tl.tensor, powers: tl.tensor,
) -> None:  # fmt: skip
    item, row = place_program(n_in)
    count, start = count_frames(lengths, item, hop, offset, n_frames), row * n_frames
    rate, alpha, delta, r = tl.load(rates + row), tl.load(alphas + row), tl.load(deltas + row), tl.load(powers + row)
    carried = tl.zeros((1, 1), tl.float32) + _before_first(x + item * x_stride + start, count, from_first_frame)
    for first in range(0, n_frames, RECURSION_FRAMES):
        t = _frames(first)
        energy = tl.load(x + item * x_stride + start + t, t < count, 0.0)
        smoothed, carried = decaying_sums(rate * energy, 1 - rate, carried)
        gained = energy * tl.exp(-alpha * tl.log(eps + smoothed))
        result = tl.exp(r * tl.log(delta)) * expm1(r * log1p(gained / delta))
        tl.store(kept + item * kept_stride + start + t, smoothed, t < count)
        tl.store(y + item * y_stride + start + t, tl.where(t < count, result, 0.0), t < n_frames)


@kernel
def pcen_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    kept: tl.tensor, kept_stride: tl.int64, eps: tl.float32, from_first_frame: tl.int32,
    rates: tl.tensor, alphas: tl.tensor, deltas: tl.tensor, powers: tl.tensor, sums: tl.tensor,
) -> None:  # fmt: skip
    """`sums` are ``(batch, 4, channels)``: each item's share of the four tables' gradients."""
    item, row = place_program(n_in)
    count, start = count_frames(lengths, item, hop, offset, n_frames), row * n_frames
    rate, alpha, delta, r = tl.load(rates + row), tl.load(alphas + row), tl.load(deltas + row), tl.load(powers + row)
    kept, offset_power = kept + item * kept_stride + start, tl.exp(r * tl.log(delta))
    carried, by_rate = tl.zeros((1, 1), tl.float32), tl.zeros((1, RECURSION_FRAMES), tl.float32)
    by_alpha, by_delta, by_r = by_rate, by_rate, by_rate
    before = _before_first(x + item * x_stride + start, count, from_first_frame)
    for first in range(0, n_frames, RECURSION_FRAMES):
        t = _frames_backwards(first, n_frames)
        energy = tl.load(x + item * x_stride + start + t, t < count, 0.0)
        grad = tl.load(dy + item * dy_stride + start + t, t < count, 0.0)
        level = eps + tl.load(kept + t, t < count, 1.0)
        gain = tl.exp(-alpha * tl.log(level))
        growth = log1p(energy * gain / delta)
        raised = offset_power * tl.exp(r * growth)
        grad_gained = grad * r * raised / (energy * gain + delta)
        grad_log_gain = grad_gained * energy * gain
        grad_smoothed, carried = decaying_sums(-alpha * grad_log_gain / level, 1 - rate, carried)
        by_rate += grad_smoothed * (energy - tl.where(t > 0, tl.load(kept + t - 1, (t > 0) & (t < count), 1.0), before))
        by_alpha -= grad_log_gain * tl.log(level)
        by_delta += grad * r * offset_power / delta * expm1((r - 1) * growth)
        by_r += grad * (offset_power * expm1(r * growth) * tl.log(delta) + raised * growth)
        grad = grad_gained * gain + tl.where(t < from_first_frame, 1.0, rate) * grad_smoothed
        store_gradient(dx + item * dx_stride + start + t, grad, t < count, t < n_frames, adds)
    sums += item * 4 * n_in + row
    tl.store(sums, tl.sum(by_rate))
    tl.store(sums + n_in, tl.sum(by_alpha))
    tl.store(sums + 2 * n_in, tl.sum(by_delta))
    tl.store(sums + 3 * n_in, tl.sum(by_r))


@triton.jit
def _rows(lowest: tl.tensor) -> tl.tensor:
    return lowest + tl.arange(0, _ROWS)[:, None].to(tl.int64)


@kernel
def divide_by_running_power(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    kept: tl.tensor, kept_stride: tl.int64, rates: tl.tensor, start: tl.float32, from_first: tl.int32,
) -> None:  # fmt: skip
    """Keeps the divisor, which is infinite where there is no power."""
    item = tl.program_id(0).to(tl.int64)
    count, x, rate = count_frames(lengths, item, hop, offset, n_frames), x + item * x_stride, tl.load(rates)
    carried = tl.zeros((1, 1), tl.float32) + start
    for first in range(0, n_frames, RECURSION_FRAMES):
        t, parts = _frames(first), tl.zeros((_ROWS, RECURSION_FRAMES), tl.float32)
        for lowest in range(0, n_in, _ROWS):
            parts += tl.load(x + _rows(lowest) * n_frames + t, (_rows(lowest) < n_in) & (t < count), 0.0)
        shares = tl.where((t == 0) & (from_first != 0), 1.0, rate)
        mean, carried = decaying_sums(shares * tl.sum(parts, 0, keep_dims=True), 1 - rate, carried)
        divisor = tl.where(mean <= _LEAST_MEAN_POWER, float("inf"), mean)
        tl.store(kept + item * kept_stride + t, divisor, t < count)
        for lowest in range(0, n_in, _ROWS):
            places, fits = _rows(lowest) * n_frames + t, (_rows(lowest) < n_in) & (t < n_frames)
            result = tl.load(x + places, fits & (t < count), 0.0) / divisor
            tl.store(y + item * y_stride + places, tl.where(t < count, result, 0.0), fits)


@kernel
def divide_by_running_power_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    kept: tl.tensor, kept_stride: tl.int64, rates: tl.tensor, start: tl.float32, from_first: tl.int32,
) -> None:  # fmt: skip
    item = tl.program_id(0).to(tl.int64)
    count, rate = count_frames(lengths, item, hop, offset, n_frames), tl.load(rates)
    x, dy, carried = x + item * x_stride, dy + item * dy_stride, tl.zeros((1, 1), tl.float32)
    for first in range(0, n_frames, RECURSION_FRAMES):
        t, parts = _frames_backwards(first, n_frames), tl.zeros((_ROWS, RECURSION_FRAMES), tl.float32)
        divisor = tl.load(kept + item * kept_stride + t, t < count, 1.0)
        for lowest in range(0, n_in, _ROWS):
            places, exists = _rows(lowest) * n_frames + t, (_rows(lowest) < n_in) & (t < count)
            parts += tl.load(dy + places, exists, 0.0) * (tl.load(x + places, exists, 0.0) / divisor)
        grad_mean, carried = decaying_sums(-tl.sum(parts, 0, keep_dims=True) / divisor, 1 - rate, carried)
        grad_total = tl.where((t == 0) & (from_first != 0), 1.0, rate) * grad_mean
        for lowest in range(0, n_in, _ROWS):
            places, fits = _rows(lowest) * n_frames + t, (_rows(lowest) < n_in) & (t < n_frames)
            grad = tl.load(dy + places, fits & (t < count), 0.0) / divisor + grad_total
            store_gradient(dx + item * dx_stride + places, grad, fits & (t < count), fits, adds)


def _start(step: RunningPower) -> tuple[float, int]:
    return step.start or 0.0, int(step.start is None)


def forward(step: Pcen | RunningPower, call: Call) -> None:
    if isinstance(step, Pcen):
        call.launch(
            pcen, call.n_in, *strided(call.kept), step.epsilon, int(step.from_first_frame), *call.tables, num_warps=1
        )
    else:
        call.launch(divide_by_running_power, 1, *strided(call.kept), *call.tables, *_start(step))


def backward(step: Pcen | RunningPower, call: Call) -> None:
    if isinstance(step, RunningPower):
        call.launch(divide_by_running_power_backward, 1, *strided(call.kept), *call.tables, *_start(step))
        return
    sums = call.source.new_empty(len(call.source), 4 * call.n_in)
    call.launch(
        pcen_backward,
        call.n_in,
        *strided(call.kept),
        step.epsilon,
        int(step.from_first_frame),
        *call.tables,
        sums,
        num_warps=1,
    )
    if call.grad_tables is not None:
        torch.sum(sums, 0, out=call.grad_tables)
