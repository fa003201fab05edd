"""PNCC's suppression of noise.

Each choice of its recursions depends on the one before, so a thread takes a band, and steps through its frames. What
is kept is ``(frames, 4, bands)``, which such threads write side by side: the share of speech, and the three envelopes.
"""

import triton
import triton.language as tl

from ...reference import suppression
from ...specs.steps import MediumPower, WeighPower
from .arithmetic import at_least
from .common import ceil_div, constant, kernel
from .rows import FRAMES, Call, count_frames, place_program, place_tile, store_gradient, strided

_BANDS = constant(32)
_LEAST_POWER = constant(suppression.LEAST_POWER)
_START_SHARE, _FIRST_SHARE = constant(suppression.START_SHARE), constant(suppression.FIRST_SHARE)
_PEAK_DECAY, _MASKED_SHARE = constant(suppression.PEAK_DECAY), constant(suppression.MASKED_SHARE)
_KEEP_RISING, _TAKE_RISING, _KEEP_FALLING, _TAKE_FALLING = map(constant, suppression.LOWER_ENVELOPE[1:])


@triton.jit
def _count_near(place: tl.tensor, reach: tl.tensor, size: tl.tensor) -> tl.tensor:
    return tl.maximum(tl.minimum(place + reach, size - 1) - tl.maximum(place - reach, 0) + 1, 1).to(tl.float32)


@kernel
def append_medium_power(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    reach: tl.int32,
) -> None:  # fmt: skip
    item, row, first = place_tile(n_in, n_frames, FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, FRAMES)
    x, y, total = x + item * x_stride + row * n_frames, y + item * y_stride, tl.zeros((FRAMES,), tl.float32)
    for shift in range(-reach, reach + 1):
        total += tl.load(x + t + shift, (t + shift >= 0) & (t + shift < count) & (t < count), 0.0)
    tl.store(y + row * n_frames + t, tl.load(x + t, t < count, 0.0), t < n_frames)
    tl.store(y + (n_in + row) * n_frames + t, total / _count_near(t, reach, count), t < n_frames)


@kernel
def append_medium_power_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    reach: tl.int32,
) -> None:  # fmt: skip
    item, row, first = place_tile(n_in, n_frames, FRAMES)
    count, t, dy = (
        count_frames(lengths, item, hop, offset, n_frames),
        first + tl.arange(0, FRAMES),
        dy + item * dy_stride,
    )
    total = tl.load(dy + row * n_frames + t, t < count, 0.0)
    for shift in range(-reach, reach + 1):
        grad = tl.load(dy + (n_in + row) * n_frames + t + shift, (t + shift >= 0) & (t + shift < count), 0.0)
        total += grad / _count_near(t + shift, reach, count)
    store_gradient(dx + item * dx_stride + row * n_frames + t, total, t < count, t < n_frames, adds)


@triton.jit
def _shares(value: tl.tensor, envelope: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """What the lower envelope keeps of itself, and takes of the value."""
    rises = value > envelope
    return tl.where(rises, _KEEP_RISING, _KEEP_FALLING), tl.where(rises, _TAKE_RISING, _TAKE_FALLING)


@triton.jit
def _followed(value: tl.tensor, envelope: tl.tensor) -> tl.tensor:
    keep, take = _shares(value, envelope)
    return keep * envelope + take * value


@triton.jit
def _divisor(medium: tl.tensor) -> tl.tensor:
    return tl.where(medium <= _LEAST_POWER, float("inf"), medium)


@kernel
def track_speech(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    kept: tl.tensor, kept_stride: tl.int64, start: tl.int32,
) -> None:  # fmt: skip
    n_bands = n_in // 2
    item, block = place_program(tl.cdiv(n_bands, _BANDS))
    count, bands = count_frames(lengths, item, hop, offset, n_frames), block * _BANDS + tl.arange(0, _BANDS)
    x, kept, is_band = (
        x + item * x_stride + (n_bands + bands) * n_frames,
        kept + item * kept_stride + bands,
        bands < n_bands,
    )
    lower = tl.zeros((_BANDS,), tl.float32)
    floor, peak = lower, lower
    for t in range(count):
        medium = tl.load(x + t, is_band, 0.0)
        lower = _followed(medium, tl.where(t <= start, _START_SHARE * medium, lower))
        excess = at_least(medium - lower, 0.0)
        floor = _followed(excess, tl.where(t <= start, _START_SHARE * excess, floor))
        decayed = _PEAK_DECAY * tl.where(t <= start, excess, peak)
        peak, masked = (
            tl.where(excess > decayed, excess, decayed),
            tl.where(excess > decayed, excess, _MASKED_SHARE * decayed),
        )
        speech = tl.where((medium >= 2 * lower) & (masked > floor), masked, floor)
        tl.store(kept, tl.where(t < start, _FIRST_SHARE * medium, speech) / _divisor(medium), is_band)
        tl.store(kept + n_bands, lower, is_band)
        tl.store(kept + 2 * n_bands, floor, is_band)
        tl.store(kept + 3 * n_bands, peak, is_band)
        kept += 4 * n_bands


@triton.jit
def _mean_share(kept: tl.tensor, weights: tl.tensor, n_bands: tl.tensor, t: tl.tensor, count: tl.tensor) -> tl.tensor:
    """`weights` is one band's row of the smoothing matrix. Most of it is zeros."""
    total = tl.zeros(t.shape, tl.float32)
    for near in range(n_bands):
        weight = tl.load(weights + near)
        if weight != 0:
            total += weight * tl.load(kept + t.to(tl.int64) * 4 * n_bands + near, t < count, 0.0)
    return total


@kernel
def weigh_power(
    x: tl.tensor, x_stride: tl.int64, y: tl.tensor, y_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    kept: tl.tensor, kept_stride: tl.int64, smoothing: tl.tensor,
) -> None:  # fmt: skip
    item, band, first = place_tile(n_in // 2, n_frames, FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, FRAMES)
    power = tl.load(x + item * x_stride + band * n_frames + t, t < count, 0.0)
    result = power * _mean_share(kept + item * kept_stride, smoothing + band * (n_in // 2), n_in // 2, t, count)
    tl.store(y + item * y_stride + band * n_frames + t, result, t < n_frames)


@kernel
def weigh_power_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    kept: tl.tensor, kept_stride: tl.int64, grad_shares: tl.tensor, smoothing: tl.tensor,
) -> None:  # fmt: skip
    n_bands = n_in // 2
    item, band, first = place_tile(n_bands, n_frames, FRAMES)
    count, t = count_frames(lengths, item, hop, offset, n_frames), first + tl.arange(0, FRAMES)
    x, dy, total = x + item * x_stride + t, dy + item * dy_stride + t, tl.zeros((FRAMES,), tl.float32)
    share = _mean_share(kept + item * kept_stride, smoothing + band * n_bands, n_bands, t, count)
    grad = tl.load(dy + band * n_frames, t < count, 0.0) * share
    store_gradient(dx + item * dx_stride + band * n_frames + t, grad, t < count, t < n_frames, adds)
    for near in range(n_bands):
        weight = tl.load(smoothing + near * n_bands + band)
        if weight != 0:
            row = near * n_frames
            total += weight * tl.load(dy + row, t < count, 0.0) * tl.load(x + row, t < count, 0.0)
    tl.store(grad_shares + (item * n_bands + band) * n_frames + t, total, t < count)


@kernel
def track_speech_backward(
    x: tl.tensor, x_stride: tl.int64, dy: tl.tensor, dy_stride: tl.int64,
    lengths: tl.tensor, hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_in: tl.int32,
    dx: tl.tensor, dx_stride: tl.int64, adds: tl.int32,
    kept: tl.tensor, kept_stride: tl.int64, grad_shares: tl.tensor, start: tl.int32,
) -> None:  # fmt: skip
    """With its choices known, each recursion is linear."""
    n_bands = n_in // 2
    item, block = place_program(tl.cdiv(n_bands, _BANDS))
    count, bands = count_frames(lengths, item, hop, offset, n_frames), block * _BANDS + tl.arange(0, _BANDS)
    x, dx = x + item * x_stride + (n_bands + bands) * n_frames, dx + item * dx_stride + (n_bands + bands) * n_frames
    grad_shares, is_band = grad_shares + (item * n_bands + bands) * n_frames, bands < n_bands
    grad_lower = tl.zeros((_BANDS,), tl.float32)
    grad_floor, grad_peak = grad_lower, grad_lower
    for done in range(n_frames):
        t = n_frames - 1 - done
        exists, now = is_band & (t < count), kept + item * kept_stride + t.to(tl.int64) * 4 * n_bands + bands
        medium, lower = tl.load(x + t, exists, 0.0), tl.load(now + n_bands, exists, 0.0)
        excess, floor = at_least(medium - lower, 0.0), tl.load(now + 2 * n_bands, exists, 0.0)
        # The first frame's envelopes start from its own values, and so hand their gradients back to those.
        is_later = t > start
        lower_before = tl.load(now - 3 * n_bands, exists & is_later, _START_SHARE * medium)
        floor_before = tl.load(now - 2 * n_bands, exists & is_later, _START_SHARE * excess)
        decayed = _PEAK_DECAY * tl.load(now - n_bands, exists & is_later, excess)
        # Before the start, the share is a constant.
        grad_speech = tl.load(grad_shares + t, exists & (t >= start), 0.0) / _divisor(medium)
        is_peak = excess > decayed
        is_masked = (medium >= 2 * lower) & (tl.where(is_peak, excess, _MASKED_SHARE * decayed) > floor)
        grad_masked = tl.where(is_masked, grad_speech, 0.0)
        grad_floor += tl.where(is_masked, 0.0, grad_speech)
        keep, take = _shares(excess, floor_before)
        grad_excess = tl.where(is_peak, grad_peak + grad_masked, 0.0) + take * grad_floor
        grad_peak = tl.where(is_peak, 0.0, _PEAK_DECAY * (grad_peak + _MASKED_SHARE * grad_masked))
        grad_floor *= keep
        grad_excess += tl.where(is_later, 0.0, grad_peak + _START_SHARE * grad_floor)
        grad_excess = tl.where(medium >= lower, grad_excess, 0.0)
        keep, take = _shares(medium, lower_before)
        grad = grad_excess + take * (grad_lower - grad_excess) - grad_speech * tl.load(now, exists, 0.0)
        grad_lower = keep * (grad_lower - grad_excess)
        grad += tl.where(is_later, 0.0, _START_SHARE * grad_lower)
        store_gradient(dx + t, tl.where(t >= start, grad, 0.0), exists, is_band, adds)


def _blocks_of_bands(call: Call) -> int:
    return ceil_div(call.n_in // 2, _BANDS)


def forward(step: MediumPower | WeighPower, call: Call) -> None:
    if isinstance(step, MediumPower):
        call.launch(append_medium_power, call.n_in * call.n_tiles(), suppression.MEDIUM_REACH)
        return
    call.launch(track_speech, _blocks_of_bands(call), *strided(call.kept), step.start_frame, num_warps=1)
    call.launch(weigh_power, call.n_in // 2 * call.n_tiles(), *strided(call.kept), *call.tables)


def backward(step: MediumPower | WeighPower, call: Call) -> None:
    if isinstance(step, MediumPower):
        call.launch(append_medium_power_backward, call.n_in * call.n_tiles(), suppression.MEDIUM_REACH)
        return
    scratch = *strided(call.kept), call.source.new_empty(call.target.shape)
    call.launch(weigh_power_backward, call.n_in // 2 * call.n_tiles(), *scratch, *call.tables)
    call.launch(track_speech_backward, _blocks_of_bands(call), *scratch, step.start_frame, num_warps=1)
