"""Kernels from samples to windowed frames, and back."""

import triton
import triton.language as tl

from .common import kernel, program_range
from .pieces import SYMMETRIC, ZEROS, place_rows


@triton.jit
def _load_samples(
    starts: tl.tensor,
    stride: tl.tensor,
    positions: tl.tensor,
    length: tl.tensor,
    mask: tl.tensor,
    PADDING: tl.constexpr,
    preemphasis: tl.tensor,
    OVER_SIGNAL: tl.constexpr,
) -> tl.tensor:
    inside = (positions >= 0) & (positions < length)
    if PADDING == ZEROS:
        mask = mask & inside
    # A 64-bit remainder is slow, and only frames at an item's ends need it.
    elif tl.max((mask & ~inside).to(tl.int32)) > 0:
        repeats_end = 1 if PADDING == SYMMETRIC else 0
        period = tl.maximum(2 * (length - 1 + repeats_end), 1)
        phase = tl.where(positions < 0, -positions - repeats_end, positions) % period
        positions = tl.where(phase < length, phase, period - phase - repeats_end)
    values = tl.load(starts + positions * stride, mask, 0.0).to(tl.float32)
    if OVER_SIGNAL:
        values -= preemphasis * tl.load(starts + (positions - 1) * stride, mask & (positions > 0), 0.0).to(tl.float32)
    return values


@kernel
def cut_frames(
    waveform: tl.tensor, item_stride: tl.int64, sample_stride: tl.int64, window: tl.tensor, out: tl.tensor,
    lengths: tl.tensor, n_rows: tl.int64, first_item: tl.int64, first_frame: tl.int64, piece_frames: tl.int64,
    hop_length: tl.int64, count_offset: tl.int64, samples: tl.int64,
    left_padding: tl.int64, win_length: tl.int32, n_fft: tl.int32, preemphasis: tl.float32, n_padded: tl.int64,
    HAS_LENGTHS: tl.constexpr, PADDING: tl.constexpr, REMOVE_DC: tl.constexpr, OVER_SIGNAL: tl.constexpr,
    ROWS: tl.constexpr, SAMPLES: tl.constexpr,
) -> None:  # fmt: skip
    """Writes ``(n_padded, n_fft)``: reflected at each item's ends, less the mean, pre-emphasised and windowed."""
    rows = program_range(0, ROWS)[:, None]
    items, frames, length, real = place_rows(
        rows, lengths, n_rows, first_item, first_frame, piece_frames, hop_length, count_offset, samples, HAS_LENGTHS
    )
    starts, origin, columns = (
        waveform + items * item_stride,
        frames * hop_length - left_padding,
        tl.arange(0, SAMPLES)[None, :],
    )
    mean = tl.zeros((ROWS, 1), tl.float32)
    if REMOVE_DC:
        for block in range(0, win_length, SAMPLES):
            n = block + columns
            values = _load_samples(
                starts, sample_stride, origin + n, length, real & (n < win_length), PADDING, 0.0, False
            )
            mean += tl.sum(values, 1, keep_dims=True)
        mean /= win_length
    for block in range(0, n_fft, SAMPLES):
        n = block + columns
        mask = real & (n < win_length)
        current = _load_samples(starts, sample_stride, origin + n, length, mask, PADDING, preemphasis, OVER_SIGNAL)
        if not OVER_SIGNAL:
            before = origin + tl.maximum(n - 1, 0)
            previous = _load_samples(starts, sample_stride, before, length, mask, PADDING, 0.0, False)
            current = current - mean - preemphasis * (previous - mean)
        shaped = current * tl.load(window + n, n < win_length, 0.0)
        tl.store(out + rows * n_fft + n, shaped, (rows < n_padded) & (n < n_fft))


@triton.jit
def _load_windowed(grad: tl.tensor, window: tl.tensor, n: tl.tensor, mask: tl.tensor, size: tl.tensor) -> tl.tensor:
    return tl.load(grad + n, mask & (n < size), 0.0) * tl.load(window + n, n < size, 0.0)


@kernel
def unshape_frames(
    grad: tl.tensor, window: tl.tensor, out: tl.tensor, n_rows: tl.int64, win_length: tl.int32, n_fft: tl.int32,
    preemphasis: tl.float32, REMOVE_DC: tl.constexpr, ROWS: tl.constexpr, SAMPLES: tl.constexpr,
) -> None:  # fmt: skip
    """The adjoint of the window, the pre-emphasis and the mean: ``(rows, n_fft)`` to ``(rows, win_length)``."""
    rows, columns = program_range(0, ROWS)[:, None], tl.arange(0, SAMPLES)[None, :]
    grad, mask = grad + rows * n_fft, rows < n_rows
    mean = tl.zeros((ROWS, 1), tl.float32)
    if REMOVE_DC:
        for block in range(0, win_length, SAMPLES):
            mean += tl.sum(_load_windowed(grad, window, block + columns, mask, win_length), 1, keep_dims=True)
        mean *= (1 - preemphasis) / win_length
    for block in range(0, win_length, SAMPLES):
        n = block + columns
        current = _load_windowed(grad, window, n, mask, win_length)
        following = _load_windowed(grad, window, n + 1, mask, win_length) + tl.where(n == 0, current, 0.0)
        tl.store(out + rows * win_length + n, current - preemphasis * following - mean, mask & (n < win_length))


@triton.jit
def _sum_covering_frames(
    grad: tl.tensor,
    offsets: tl.tensor,
    mask: tl.tensor,
    n_frames: tl.tensor,
    hop_length: tl.tensor,
    win_length: tl.tensor,
) -> tl.tensor:
    """`offsets` count from the start of the piece's first frame."""
    total = tl.zeros(offsets.shape, tl.float32)
    mask = mask & (offsets >= 0) & (offsets < (n_frames - 1) * hop_length + win_length)
    if tl.max(mask.to(tl.int32)) > 0:
        latest = offsets // hop_length
        for back in range(0, tl.cdiv(win_length, hop_length).to(tl.int32)):
            frame = latest - back
            n = offsets - frame * hop_length
            total += tl.load(
                grad + frame * win_length + n, mask & (frame >= 0) & (frame < n_frames) & (n < win_length), 0.0
            )
    return total


@kernel
def overlap_add(
    grad: tl.tensor, out: tl.tensor, lengths: tl.tensor, first_item: tl.int64, first_frame: tl.int64,
    piece_frames: tl.int64, hop_length: tl.int64, count_offset: tl.int64, samples: tl.int64,
    left_padding: tl.int64, win_length: tl.int32, first_sample: tl.int64, blocks_per_item: tl.int64,
    HAS_LENGTHS: tl.constexpr, PADDING: tl.constexpr, SAMPLES: tl.constexpr,
) -> None:  # fmt: skip
    """Each sample gathers from the frames that cover it or its mirror images. With no atomics, the order is fixed."""
    item, block = tl.program_id(0) // blocks_per_item, tl.program_id(0) % blocks_per_item
    length = samples
    if HAS_LENGTHS:
        length = tl.minimum(tl.load(lengths + first_item + item), samples)
    n_frames = tl.minimum(tl.maximum(length + count_offset, 0) // hop_length - first_frame, piece_frames)
    if (length > 0) & (n_frames > 0):
        positions = first_sample + block * SAMPLES + tl.arange(0, SAMPLES)
        mask, origin = positions < length, first_frame * hop_length - left_padding
        grad += item * piece_frames * win_length
        if PADDING == ZEROS:
            total = _sum_covering_frames(grad, positions - origin, mask, n_frames, hop_length, win_length)
        else:
            repeats_end = 1 if PADDING == SYMMETRIC else 0
            period = tl.maximum(2 * (length - 1 + repeats_end), 1)
            mirrored = period - positions - repeats_end
            has_image = mask & (mirrored >= length) & (mirrored < period)
            total = tl.zeros((SAMPLES,), tl.float32)
            shift = -tl.cdiv(tl.maximum(-origin, 0), period) * period - origin
            while shift < (n_frames - 1) * hop_length + win_length:
                total += _sum_covering_frames(grad, positions + shift, mask, n_frames, hop_length, win_length)
                total += _sum_covering_frames(grad, mirrored + shift, has_image, n_frames, hop_length, win_length)
                shift += period
        places = out + (first_item + item) * samples + positions
        tl.store(places, tl.load(places, mask, 0.0) + total, mask)
