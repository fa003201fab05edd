"""The gradients of the band powers and of the conditions.

A kernel ends wherever a sum over an item's segments, or over the items that heard a talker, is needed. Each program has
rows of its own for the conditions' gradients, and `sums` for what the next kernel adds up. An item's own level cancels,
since all that is added to it is scaled by it. It counts only where the item is babble.
"""

import triton
import triton.language as tl

from .. import memory_plan
from ..arithmetic import decaying_sums
from ..common import constant, kernel, program_range
from ..rows import count_frames
from . import record
from .mixing import item_means, mixed_tile, noise_gains, of_mean_one, smooth_track, steady_noise, warp_sources
from .record import (
    FRAMES_APART,
    LEAST_DENSITY,
    TALKERS,
    WIDER,
    decayed,
    over_segments,
    over_white,
    place_segment,
    read,
    read_one,
    talker_start,
    write,
)

# The rows of an item's `sums`: the gradients of the noise, the babble and all that was added, each times its value;
# and the same for the item as a talker.
N_SUMS = 4
_BY_NOISE, _BY_BABBLE, _BY_ADDED, _BY_TALK, _SUMS_APART = (constant(row * memory_plan.SEGMENTS) for row in range(5))


@triton.jit
def _over_frames(tile: tl.tensor) -> tl.tensor:
    return tl.sum(tile, 1, keep_dims=True)


@triton.jit
def _add_to_row(rows: tl.tensor, row: tl.constexpr, bands: tl.tensor, n_bands: tl.tensor, values: tl.tensor) -> None:
    total = read(rows, row, bands, n_bands) + values
    # Several warps hold each band, and all must have read it.
    tl.debug_barrier()
    write(rows, row, bands, n_bands, total)


@kernel
def unmix(
    x: tl.tensor, conditions: tl.tensor, kept: tl.tensor, whole: tl.tensor, kept_stride: tl.int64, lengths: tl.tensor,
    hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_bands: tl.int32, batch: tl.int32, tied: tl.int32,
    segment: tl.int32, recorded: tl.tensor, has_recorded: tl.int32, agreement: tl.tensor, flicker: tl.tensor,
    track_stride: tl.int64, track_frames: tl.int64, dy: tl.tensor, grad_recorded: tl.tensor, grad_speech: tl.tensor,
    grad_babble: tl.tensor, grad_rows: tl.tensor, sums: tl.tensor, BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Back through the band limit and the sum. It leaves the gradient of all the noise in `grad_babble`."""
    item, begin, stop, bands = place_segment(n_frames, segment, BANDS)
    count, size = count_frames(lengths, item, hop, offset, n_frames), n_bands.to(tl.int64) * n_frames
    own, kept = conditions + item * record.N_CONDITIONS * n_bands, kept + item * kept_stride
    grad_rows += tl.program_id(0).to(tl.int64) * record.N_CONDITIONS * n_bands
    start, level, sums = item * size + bands * n_frames, tl.load(kept + record.LEVEL), sums + item * _SUMS_APART
    draw, arrays = item // tied, kept + record.LOUDNESS + (1 + bands) * n_frames
    speech_mean, noise_mean = item_means(kept, count, n_frames, segment)
    babble_mean = tl.load(kept + record.BABBLE_MEAN)
    noise_gain, babble_gain = noise_gains(own, n_bands, noise_mean, babble_mean)
    recorded_gain, zeros = read_one(own, record.RECORDED_RATIO, n_bands), tl.zeros((BANDS, COLUMNS), tl.float32)
    by_noise, by_babble, by_added, by_spread = zeros, zeros, zeros, zeros
    by_own, by_leak, by_others = zeros, zeros, zeros
    passed, leakage = read(own, record.PASSED, bands, n_bands), read(own, record.LEAKAGE, bands, n_bands)
    scale, leaking_shares = (
        level * read(own, record.WHITE, bands, n_bands),
        read(own, record.LEAKING_SHARES, bands, n_bands),
    )
    for first in range(begin, stop, COLUMNS):
        t = first + tl.arange(0, COLUMNS)[None, :]
        exists, given = (bands < n_bands) & (t < count), tl.load(dy + start + t, (bands < n_bands) & (t < count), 0.0)
        speech = tl.load(arrays + record.SPEECH * size + t, exists, 0.0) / level
        noise = noise_gain * tl.load(arrays + record.NOISE * size + t, exists, 0.0)
        babble = babble_gain * tl.load(arrays + record.BABBLE * size + t, exists, 0.0)
        added = noise + babble + recorded_gain * tl.load(recorded + start + t, exists & (has_recorded != 0), 0.0)
        heard, cross, cross_slope, leaking, factor = mixed_tile(
            speech, speech_mean * added, own, agreement, track_stride, flicker, track_frames, bands, n_bands,
            draw * FRAMES_APART + t, t < count,
        )  # fmt: skip
        grad_leaking = tl.sum(given * scale * leakage, 0, keep_dims=True) * factor
        by_own, by_leak, by_others = by_own + given * heard, by_leak + given * leaking, by_others + grad_leaking * heard
        grad = passed * (scale * given + leaking_shares * grad_leaking)
        grad_added = grad * (1 + cross / tl.where(cross == 0, 1.0, 2 * speech_mean * added))
        tl.store(grad_speech + start + t, grad * (1 + cross / tl.where(cross == 0, 1.0, 2 * speech)), exists)
        tl.store(grad_babble + start + t, grad_added, exists)
        is_wanted = (bands < n_bands) & (t < n_frames) & (has_recorded != 0)
        tl.store(grad_recorded + start + t, tl.where(exists, speech_mean * recorded_gain * grad_added, 0.0), is_wanted)
        by_noise, by_babble = by_noise + grad_added * noise, by_babble + grad_added * babble
        by_added, by_spread = by_added + grad_added * added, by_spread + grad * cross_slope
    own_sum, leak_sum, others_sum = _over_frames(by_own), _over_frames(by_leak), _over_frames(by_others)
    write(grad_rows, record.WHITE, bands, n_bands, level * (passed * own_sum + leakage * leak_sum))
    write(grad_rows, record.LEAKAGE, bands, n_bands, scale * leak_sum)
    write(grad_rows, record.PASSED, bands, n_bands, scale * own_sum + leaking_shares * others_sum)
    write(grad_rows, record.LEAKING_SHARES, bands, n_bands, passed * others_sum)
    write(grad_rows, record.SPREAD, bands, n_bands, _over_frames(by_spread))
    tl.store(sums + _BY_NOISE + begin // segment, tl.sum(by_noise))
    tl.store(sums + _BY_BABBLE + begin // segment, tl.sum(by_babble))
    tl.store(sums + _BY_ADDED + begin // segment, tl.sum(by_added))


@kernel
def unmake_sources(
    x: tl.tensor, conditions: tl.tensor, kept: tl.tensor, whole: tl.tensor, kept_stride: tl.int64, lengths: tl.tensor,
    hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_bands: tl.int32, batch: tl.int32, tied: tl.int32,
    segment: tl.int32, swell: tl.tensor, patches: tl.tensor, patch_knots: tl.int32, n_moments: tl.int32,
    frames_per_knot: tl.int32, ripple: tl.tensor, ripple_stride: tl.int64, fluctuation: tl.tensor,
    track_stride: tl.int64, track_frames: tl.int64, grad_speech: tl.tensor, grad_babble: tl.tensor,
    grad_rows: tl.tensor, sums: tl.tensor, BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Back through the means, to each kind of noise and to the speech before its gain."""
    item, begin, stop, bands = place_segment(n_frames, segment, BANDS)
    count, size = count_frames(lengths, item, hop, offset, n_frames), n_bands.to(tl.int64) * n_frames
    own, kept = conditions + item * record.N_CONDITIONS * n_bands, kept + item * kept_stride
    grad_rows += tl.program_id(0).to(tl.int64) * record.N_CONDITIONS * n_bands
    start, level, sums = item * size + bands * n_frames, tl.load(kept + record.LEVEL), sums + item * _SUMS_APART
    draw, arrays = item // tied, kept + record.LOUDNESS + (1 + bands) * n_frames
    speech_mean, noise_mean = item_means(kept, count, n_frames, segment)
    babble_mean = tl.load(kept + record.BABBLE_MEAN)
    noise_gain, babble_gain = noise_gains(own, n_bands, noise_mean, babble_mean)
    weights = read(own, record.BAND_SHARES, bands, n_bands) / tl.maximum(count, 1)
    by_speech_mean = over_segments(sums + _BY_ADDED, n_frames, segment)
    by_noise_mean = -speech_mean * over_segments(sums + _BY_NOISE, n_frames, segment)
    by_noise_mean /= tl.where(noise_mean < LEAST_DENSITY, float("inf"), noise_mean)
    by_babble_mean = -speech_mean * over_segments(sums + _BY_BABBLE, n_frames, segment)
    by_babble_mean /= tl.where(babble_mean < LEAST_DENSITY, float("inf"), babble_mean)
    spread, gain = read(own, record.SPREAD, bands, n_bands), read(own, record.GAIN, bands, n_bands)
    depth, zeros = read(own, record.RIPPLE_DEPTH, bands, n_bands), tl.zeros((BANDS, COLUMNS), tl.float32)
    swell, patches = swell + draw * n_moments, patches + draw * patch_knots * n_moments
    by_shares, by_steady, by_places, by_gain, by_depth, by_spread = zeros, zeros, zeros, zeros, zeros, zeros
    for first in range(begin, tl.minimum(stop, count), COLUMNS):
        t = first + tl.arange(0, COLUMNS)[None, :]
        exists, places = (bands < n_bands) & (t < count), draw * FRAMES_APART + t
        grad_added = speech_mean * tl.load(grad_babble + start + t, exists, 0.0)
        grad = tl.where(exists, tl.load(grad_speech + start + t, exists, 0.0) + by_speech_mean * weights, 0.0)
        noise = tl.load(arrays + record.NOISE * size + t, exists, 0.0)
        speech = tl.load(arrays + record.SPEECH * size + t, exists, 0.0) / level
        by_shares += by_speech_mean * speech + by_noise_mean * noise
        by_shares += by_babble_mean * tl.load(arrays + record.BABBLE * size + t, exists, 0.0)
        from_babble = tl.where(level < float("inf"), babble_gain * grad_added + by_babble_mean * weights, 0.0)
        tl.store(grad_babble + start + t, from_babble, exists)

        grad_noise = tl.where(exists, noise_gain * grad_added + by_noise_mean * weights, 0.0)
        track = smooth_track(fluctuation, track_stride, track_frames, bands, places, exists)
        fluctuating, log_slope = of_mean_one(spread * spread, track)
        slope = steady_noise(own, bands, n_bands, t, count, swell, patches, patch_knots, n_moments, frames_per_knot)[1]
        by_steady, by_places = by_steady + grad_noise * noise, by_places + grad_noise * slope * fluctuating
        by_spread += grad_noise * noise * log_slope * 2 * spread

        rippling, log_slope = of_mean_one(
            spread, smooth_track(ripple, ripple_stride, track_frames, bands, places, exists)
        )
        by_factor, factor = (
            grad * (tl.load(arrays + record.DRY_SPEECH * size + t, exists, 0.0) / level),
            1 + depth * (rippling - 1),
        )
        by_gain, by_depth = by_gain + by_factor * factor, by_depth + by_factor * (rippling - 1)
        by_spread += by_factor * gain * depth * rippling * log_slope
        tl.store(grad_speech + start + t, grad * gain * factor, exists)
    write(grad_rows, record.BAND_SHARES, bands, n_bands, _over_frames(by_shares) / tl.maximum(count, 1))
    write(grad_rows, record.STEADY_DB, bands, n_bands, record.NEPERS_PER_DB * _over_frames(by_steady))
    write(grad_rows, record.PLACES, bands, n_bands, _over_frames(by_places))
    write(grad_rows, record.GAIN, bands, n_bands, _over_frames(by_gain))
    write(grad_rows, record.RIPPLE_DEPTH, bands, n_bands, gain * _over_frames(by_depth))
    _add_to_row(grad_rows, record.SPREAD, bands, n_bands, _over_frames(by_spread))


@kernel
def sum_over_listeners(
    x: tl.tensor, conditions: tl.tensor, kept: tl.tensor, whole: tl.tensor, kept_stride: tl.int64, lengths: tl.tensor,
    hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_bands: tl.int32, batch: tl.int32, tied: tl.int32,
    segment: tl.int32, grad_babble: tl.tensor, grad_track: tl.tensor, track_frames: tl.int64,
    BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes a tile of the babble's track, and adds up the items that heard it."""
    places, bands = program_range(0, COLUMNS)[None, :], tl.arange(0, BANDS)[:, None]
    lowest, total = tl.program_id(0).to(tl.int64) * COLUMNS, tl.zeros((BANDS, COLUMNS), tl.float32)
    stop = tl.minimum(((lowest + COLUMNS) // FRAMES_APART + 1) * tied, batch)
    for item in range(tl.maximum(lowest - n_frames, 0) // FRAMES_APART * tied, stop):
        t = places - item // tied * FRAMES_APART
        exists = (bands < n_bands) & (t >= 0) & (t < count_frames(lengths, item, hop, offset, n_frames))
        total += tl.load(grad_babble + (item * n_bands + bands).to(tl.int64) * n_frames + t, exists, 0.0)
    tl.store(grad_track + bands * track_frames + places, total, (bands < n_bands) & (places < track_frames))


@triton.jit
def _undo_room(
    grad_speech: tl.tensor, grad_density: tl.tensor, x: tl.tensor, own: tl.tensor, level: tl.tensor, bands: tl.tensor,
    n_bands: tl.tensor, n_frames: tl.tensor, count: tl.tensor, begin: tl.tensor, stop: tl.tensor, COLUMNS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """From the last frame to the first. Both gradients point to each band's first frame. Gives that of `along`."""
    rate, later = read_one(own, record.TAIL_RATE, n_bands), tl.zeros((bands.shape[0], WIDER * COLUMNS), tl.float32)
    has_room = read_one(own, record.TAIL_STRENGTH, n_bands) != 0
    for lowest in range(stop + 1, tl.where(has_room, count, 0), WIDER * COLUMNS):
        frames = lowest + tl.arange(0, WIDER * COLUMNS)[None, :]
        later += tl.load(grad_speech + frames, (bands < n_bands) & (frames < count), 0.0) * decayed(
            rate, frames - stop - 1
        )
    carried, by_along = rate * _over_frames(later), tl.zeros((bands.shape[0], COLUMNS), tl.float32)
    for done in range(0, stop - begin, COLUMNS):
        t = stop - 1 - done - tl.arange(0, COLUMNS)[None, :]
        exists = (bands < n_bands) & (t >= begin)
        following = tl.load(grad_speech + t + 1, exists & (t + 1 < count), 0.0)
        echoes, carried = decaying_sums(rate * following, 1 - rate, carried)
        grad = tl.load(grad_speech + t, exists, 0.0) + read_one(own, record.TAIL_STRENGTH, n_bands) * echoes
        tl.store(grad_density + t, grad, exists)
        below, above = warp_sources(x + t, own, bands, n_bands, n_frames, exists)
        by_along += grad * ((above - below) / level)
    return _over_frames(by_along)


@kernel
def return_to_bands(
    x: tl.tensor, conditions: tl.tensor, kept: tl.tensor, whole: tl.tensor, kept_stride: tl.int64, lengths: tl.tensor,
    hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_bands: tl.int32, batch: tl.int32, tied: tl.int32,
    segment: tl.int32, grad_speech: tl.tensor, grad_density: tl.tensor, grad_track: tl.tensor, track_frames: tl.int64,
    starts: tl.tensor, dx: tl.tensor, grad_rows: tl.tensor, sums: tl.tensor, BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Undoes the room and the warp, and adds what the item's frames gave as babble. `grad_density` is scratch."""
    item, begin, stop, bands = place_segment(n_frames, segment, BANDS)
    count, size = count_frames(lengths, item, hop, offset, n_frames), n_bands.to(tl.int64) * n_frames
    own, kept = conditions + item * record.N_CONDITIONS * n_bands, kept + item * kept_stride
    grad_rows += tl.program_id(0).to(tl.int64) * record.N_CONDITIONS * n_bands
    start, level, sums = item * size + bands * n_frames, tl.load(kept + record.LEVEL), sums + item * _SUMS_APART
    stop = tl.minimum(stop, count)
    by_along = _undo_room(
        grad_speech + start, grad_density + start, x + item * size, own, level, bands, n_bands, n_frames, count, begin,
        stop, COLUMNS,
    )  # fmt: skip
    write(grad_rows, record.ALONG, bands, n_bands, by_along)
    for constant_row in tl.static_range(record.ALONG):
        write(grad_rows, constant_row, bands, n_bands, 0.0)

    tl.debug_barrier()
    total = tl.load(whole + (batch - 1) * kept_stride + record.END)
    before = tl.load(whole + (item - 1) * kept_stride + record.END, item > 0, 0)
    by_talk = tl.zeros((BANDS, WIDER * COLUMNS), tl.float32)
    for first in range(begin, stop, WIDER * COLUMNS):
        t = first + tl.arange(0, WIDER * COLUMNS)[None, :]
        exists, grad = (bands < n_bands) & (t < stop), tl.zeros((BANDS, WIDER * COLUMNS), tl.float32)
        for talker in range(TALKERS):
            earliest = (talker_start(starts, talker, total) - before - t + total) % total
            # A track that is longer than the batch's speech comes round to each frame again.
            for lap in range(0, track_frames, total):
                places = earliest + lap
                grad += tl.load(grad_track + bands * track_frames + places, exists & (places < track_frames), 0.0)
        by_talk += grad * tl.load(x + start + t, exists, 0.0) * (over_white(own, bands, n_bands) / level)
        for band in range(n_bands):
            along = read_one(own + band, record.ALONG, n_bands)
            weight = tl.where(read_one(own + band, record.BAND_BELOW, n_bands) == bands, 1 - along, 0.0)
            weight += tl.where(read_one(own + band, record.BAND_ABOVE, n_bands) == bands, along, 0.0)
            grad += weight * tl.load(grad_density + (item * n_bands + band) * n_frames + t, t < stop, 0.0)
        tl.store(dx + start + t, grad, exists)
    tl.store(sums + _BY_TALK + begin // segment, tl.sum(by_talk))


@kernel
def return_to_powers(
    x: tl.tensor, conditions: tl.tensor, kept: tl.tensor, whole: tl.tensor, kept_stride: tl.int64, lengths: tl.tensor,
    hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_bands: tl.int32, batch: tl.int32, tied: tl.int32,
    segment: tl.int32, dx: tl.tensor, grad_rows: tl.tensor, sums: tl.tensor, BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Back through the item's level and the bands' response to white noise."""
    item, begin, stop, bands = place_segment(n_frames, segment, BANDS)
    count, size = count_frames(lengths, item, hop, offset, n_frames), n_bands.to(tl.int64) * n_frames
    own, kept = conditions + item * record.N_CONDITIONS * n_bands, kept + item * kept_stride
    grad_rows += tl.program_id(0).to(tl.int64) * record.N_CONDITIONS * n_bands
    start, level, sums = item * size + bands * n_frames, tl.load(kept + record.LEVEL), sums + item * _SUMS_APART
    by_talk = over_segments(sums + _BY_TALK, n_frames, segment)
    by_each = tl.where(level > record.LEAST_LEVEL, -by_talk / tl.maximum(count, 1), 0.0)
    through_level, to_density = by_each * read(own, record.BAND_SHARES, bands, n_bands), over_white(own, bands, n_bands)
    densities, by_scale = tl.zeros((BANDS, COLUMNS), tl.float32), tl.zeros((BANDS, COLUMNS), tl.float32)
    for first in range(begin, stop, COLUMNS):
        t = first + tl.arange(0, COLUMNS)[None, :]
        exists = (bands < n_bands) & (t < count)
        powers = tl.load(x + start + t, exists, 0.0)
        grad = tl.where(exists, (tl.load(dx + start + t, exists, 0.0) + through_level) * (to_density / level), 0.0)
        tl.store(dx + start + t, grad, (bands < n_bands) & (t < n_frames))
        densities, by_scale = densities + powers * (to_density / level), by_scale + grad * powers
    _add_to_row(grad_rows, record.BAND_SHARES, bands, n_bands, by_each * _over_frames(densities))
    _add_to_row(grad_rows, record.WHITE, bands, n_bands, -to_density * _over_frames(by_scale))
