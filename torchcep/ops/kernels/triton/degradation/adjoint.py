"""The gradient of the band energies. Babble makes each item depend on the others, so three kernels gather it in turn.

An item's own level cancels, since all that is added to it is scaled by it. It counts only where the item is babble.
"""

import triton.language as tl

from ..arithmetic import decaying_sums
from ..common import kernel, program_range
from ..rows import count_frames
from . import record
from .mixing import item_means, mixed_tile, noise_gains
from .record import FRAMES_APART, LEAST_DENSITY, TALKERS, raised, raised_slope, read, read_one, talker_start


@kernel
def unmix(
    x: tl.tensor, rows: tl.tensor, ends: tl.tensor, kept_stride: tl.int64, lengths: tl.tensor, hop: tl.int64,
    offset: tl.int64, n_frames: tl.int32, n_bands: tl.int32, batch: tl.int32, power: tl.float32,
    arrays: tl.tensor, agreement: tl.tensor, track_stride: tl.int64, flicker: tl.tensor, track_frames: tl.int64,
    dy: tl.tensor, grad_speech: tl.tensor, grad_density: tl.tensor, grad_babble: tl.tensor,
    SQUARE: tl.constexpr, BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Writes the gradients of the item's warped density and of the babble that it heard. `grad_speech` is scratch."""
    item, bands = tl.program_id(0).to(tl.int64), tl.arange(0, BANDS)[:, None].to(tl.int64)
    count, size = count_frames(lengths, item, hop, offset, n_frames), n_bands.to(tl.int64) * n_frames
    own, arrays, start = (
        rows + item * kept_stride,
        arrays + item * kept_stride + bands * n_frames,
        item * size + bands * n_frames,
    )
    shares = read(own, record.BAND_SHARES, bands, n_bands)
    level, noise_mean, babble_mean = item_means(arrays, shares, bands, n_bands, count, n_frames, COLUMNS)
    noise_gain, babble_gain = noise_gains(own, n_bands, noise_mean, babble_mean)
    by_noise, by_babble = tl.zeros((BANDS, COLUMNS), tl.float32), tl.zeros((BANDS, COLUMNS), tl.float32)
    for first in range(0, count, COLUMNS):
        t = first + tl.arange(0, COLUMNS)[None, :]
        exists = (bands < n_bands) & (t < count)
        speech = tl.load(arrays + record.SPEECH * size + t, exists, 0.0)
        noise = noise_gain * tl.load(arrays + record.NOISE * size + t, exists, 0.0)
        babble = babble_gain * tl.load(arrays + record.BABBLE * size + t, exists, 0.0)
        added = level * (noise + babble)
        powers, cross, leakage = mixed_tile(
            speech, added, own, agreement, track_stride, flicker, track_frames, bands, n_bands,
            item * FRAMES_APART + t, t < count,
        )  # fmt: skip
        grad = tl.load(dy + start + t, exists, 0.0) * raised_slope(powers, power / 2, SQUARE)
        grad *= read(own, record.OUTPUT_SCALE, bands, n_bands)
        grad += read(own, record.LEAKING_SHARES, bands, n_bands) * tl.sum(grad * leakage, 0, keep_dims=True)
        grad *= read(own, record.PASSED, bands, n_bands)
        grad_added = grad * (1 + cross / tl.where(cross == 0, 1.0, 2 * added))
        tl.store(grad_speech + start + t, grad * (1 + cross / tl.where(cross == 0, 1.0, 2 * speech)), exists)
        tl.store(grad_babble + start + t, grad_added, exists)
        by_noise, by_babble = by_noise + grad_added * noise, by_babble + grad_added * babble

    tl.debug_barrier()
    weights, through_babble = shares / tl.maximum(count, 1), tl.sum(by_babble)
    through_level = (tl.sum(by_noise) + through_babble) * weights
    through_mean = tl.where(babble_mean < LEAST_DENSITY, 0.0, through_babble / tl.maximum(babble_mean, LEAST_DENSITY))
    rate, carried = read_one(own, record.TAIL_RATE, n_bands), tl.zeros((BANDS, 1), tl.float32)
    for first in range(0, count, COLUMNS):
        t = count - 1 - first - tl.arange(0, COLUMNS)[None, :]
        exists = (bands < n_bands) & (t >= 0)
        grad = babble_gain * tl.load(grad_babble + start + t, exists, 0.0) - through_mean * weights
        tl.store(grad_babble + start + t, level * grad, exists)
        has_next, factors = exists & (t + 1 < count), arrays + record.FACTOR * size + t
        following = (tl.load(grad_speech + start + t + 1, has_next, 0.0) + through_level) * tl.load(
            factors + 1, has_next, 0.0
        )
        echoes, carried = decaying_sums(rate * following, 1 - rate, carried)
        direct = (tl.load(grad_speech + start + t, exists, 0.0) + through_level) * tl.load(factors, exists, 0.0)
        tl.store(grad_density + start + t, direct + read_one(own, record.TAIL_STRENGTH, n_bands) * echoes, exists)


@kernel
def sum_over_listeners(
    x: tl.tensor, rows: tl.tensor, ends: tl.tensor, kept_stride: tl.int64, lengths: tl.tensor, hop: tl.int64,
    offset: tl.int64, n_frames: tl.int32, n_bands: tl.int32, batch: tl.int32, power: tl.float32,
    grad_babble: tl.tensor, grad_track: tl.tensor, track_frames: tl.int64,
    SQUARE: tl.constexpr, BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes a tile of the babble's track, and adds up the items that heard it."""
    places, bands = program_range(0, COLUMNS)[None, :], tl.arange(0, BANDS)[:, None]
    lowest, total = tl.program_id(0).to(tl.int64) * COLUMNS, tl.zeros((BANDS, COLUMNS), tl.float32)
    stop = tl.minimum((lowest + COLUMNS) // FRAMES_APART + 1, batch)
    for item in range(tl.maximum(lowest - n_frames, 0) // FRAMES_APART, stop):
        t = places - item * FRAMES_APART
        exists = (bands < n_bands) & (t >= 0) & (t < count_frames(lengths, item, hop, offset, n_frames))
        total += tl.load(grad_babble + (item * n_bands + bands).to(tl.int64) * n_frames + t, exists, 0.0)
    tl.store(grad_track + bands * track_frames + places, total, (bands < n_bands) & (places < track_frames))


@kernel
def return_to_bands(
    x: tl.tensor, rows: tl.tensor, ends: tl.tensor, kept_stride: tl.int64, lengths: tl.tensor, hop: tl.int64,
    offset: tl.int64, n_frames: tl.int32, n_bands: tl.int32, batch: tl.int32, power: tl.float32,
    grad_density: tl.tensor, grad_track: tl.tensor, track_frames: tl.int64, starts: tl.tensor, dx: tl.tensor,
    SQUARE: tl.constexpr, BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Undoes the warp, and adds what the item's frames gave as babble."""
    item, bands = tl.program_id(0).to(tl.int64), tl.arange(0, BANDS)[:, None].to(tl.int64)
    count, size = count_frames(lengths, item, hop, offset, n_frames), n_bands.to(tl.int64) * n_frames
    own, start = rows + item * kept_stride, item * size + bands * n_frames
    total, begin = tl.load(ends + (batch - 1) * kept_stride), tl.load(ends + (item - 1) * kept_stride, item > 0, 0)
    to_density, by_level = read(own, record.TO_DENSITY, bands, n_bands), tl.zeros((BANDS, COLUMNS), tl.float32)
    for first in range(0, count, COLUMNS):
        t = first + tl.arange(0, COLUMNS)[None, :]
        exists, grad = (bands < n_bands) & (t < count), tl.zeros((BANDS, COLUMNS), tl.float32)
        for talker in range(TALKERS):
            earliest = (talker_start(starts, talker, total) - begin - t + total) % total
            # A track that is longer than the batch's speech comes round to each frame again.
            for lap in range(0, track_frames, total):
                places = earliest + lap
                grad += tl.load(grad_track + bands * track_frames + places, exists & (places < track_frames), 0.0)
        voice = raised(tl.load(x + start + t, exists, 0.0), 2 / power, SQUARE) * to_density
        is_heard = tl.abs(voice) < float("inf")
        by_level += tl.where(is_heard, grad * voice, 0.0)
        grad = tl.where(is_heard, grad * to_density, 0.0)
        for band in range(n_bands):
            weight = tl.where(
                read_one(own + band, record.BAND_BELOW, n_bands) == bands,
                read_one(own + band, record.WEIGHT_BELOW, n_bands),
                0.0,
            )
            weight += tl.where(
                read_one(own + band, record.BAND_ABOVE, n_bands) == bands,
                read_one(own + band, record.WEIGHT_ABOVE, n_bands),
                0.0,
            )
            grad += weight * tl.load(grad_density + (item * n_bands + band) * n_frames + t, t < count, 0.0)
        tl.store(dx + start + t, grad, exists)

    tl.debug_barrier()
    through_level = tl.sum(by_level) * read(own, record.LEVEL_SLOPE, bands, n_bands)
    for first in range(0, n_frames, COLUMNS):
        t = first + tl.arange(0, COLUMNS)[None, :]
        exists = (bands < n_bands) & (t < count)
        slope = raised_slope(tl.load(x + start + t, exists, 0.0), 2 / power, SQUARE)
        grad = (tl.load(dx + start + t, exists, 0.0) - through_level) * slope
        tl.store(dx + start + t, tl.where(exists, grad, 0.0), (bands < n_bands) & (t < n_frames))
