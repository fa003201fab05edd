"""Puts an item into its conditions, as `mixed` defines it. The item's means scale the noise, hence two kernels."""

import triton
import triton.language as tl

from ....reference.degradation import conditions as drawn
from ....reference.degradation import mixing
from ..arithmetic import at_least, decaying_sums, log1p
from ..common import constant, kernel
from ..rows import count_frames
from . import record
from .record import (
    FRAMES_APART,
    LEAST_DENSITY,
    TALKERS,
    WIDER,
    between_knots,
    decayed,
    from_decibels,
    over_segments,
    over_white,
    place_segment,
    read,
    read_one,
    talker_start,
)

_SHARED, _MOST_AGREEMENT = constant(mixing.SHARED_BY_NEIGHBORS), constant(mixing.MOST_AGREEMENT)
_PATCH_KNOTS, _AT_ONCE = constant(drawn.NOISE_PATCH_KNOTS), constant(256)


@triton.jit
def smooth_track(
    track: tl.tensor, stride: tl.tensor, track_frames: tl.tensor, bands: tl.tensor, places: tl.tensor, exists: tl.tensor
) -> tl.tensor:
    width, track, total = (
        (stride - track_frames + 1).to(tl.int32),
        track + bands * stride + places,
        tl.zeros(exists.shape, tl.float32),
    )
    for shift in range(width):
        total += tl.load(track + stride + shift, exists, 0.0) + _SHARED * tl.load(track + shift, exists, 0.0)
    return total / tl.sqrt(width * (1 + _SHARED * _SHARED))


@triton.jit
def of_mean_one(squared_spread: tl.tensor, track: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Log-normal factors, and the slope of their log by `squared_spread`."""
    variance = log1p(squared_spread)
    deviation = tl.sqrt(variance)
    slope = (track / tl.where(deviation > 0, deviation, 1.0) - 1) / (2 + 2 * squared_spread)
    return tl.exp(deviation * track - variance / 2), slope


@triton.jit
def warp_sources(
    x: tl.tensor, rows: tl.tensor, bands: tl.tensor, n_bands: tl.tensor, n_frames: tl.tensor, exists: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The densities of the bands below and above. `x` points to the frames in the first band."""
    below, above = read(rows, record.BAND_BELOW, bands, n_bands), read(rows, record.BAND_ABOVE, bands, n_bands)
    below, above = below.to(tl.int64), above.to(tl.int64)
    return (
        tl.load(x + below * n_frames, exists, 0.0) * over_white(rows, below, n_bands),
        tl.load(x + above * n_frames, exists, 0.0) * over_white(rows, above, n_bands),
    )


@triton.jit
def steady_noise(
    rows: tl.tensor, bands: tl.tensor, n_bands: tl.tensor, t: tl.tensor, count: tl.tensor, swell: tl.tensor,
    patches: tl.tensor, patch_knots: tl.tensor, n_moments: tl.tensor, frames_per_knot: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """The coloured noise before it fluctuates, and its slope by the band's place."""
    exists, along = (bands < n_bands) & (t < count), (t % frames_per_knot).to(tl.float32) / frames_per_knot
    noise, depth = tl.zeros(exists.shape, tl.float32), read_one(rows, record.PATCHES_DB, n_bands)
    slope, at = noise, (_PATCH_KNOTS - 1) * read(rows, record.PLACES, bands, n_bands)
    for later in range(2):
        moment = t // frames_per_knot + later
        patch, rise = between_knots(patches + moment + 0 * bands, n_moments, patch_knots, at, exists)
        decibels = patch * depth + read(rows, record.STEADY_DB, bands, n_bands)
        decibels += read_one(rows, record.SWELL_DB, n_bands) * tl.load(swell + moment, t < count, 0.0)
        part = tl.where(later == 0, 1 - along, along) * from_decibels(decibels)
        noise, slope = noise + part, slope + part * rise
    return noise, slope * (record.NEPERS_PER_DB * (_PATCH_KNOTS - 1) * depth)


@triton.jit
def _heard_frames(
    places: tl.tensor, starts: tl.tensor, talker: tl.tensor, ends: tl.tensor, stride: tl.tensor, batch: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The items and the frames that a talker reads at these places of the babble's track."""
    total = tl.load(ends + (batch - 1) * stride)
    places = (talker_start(starts, talker, total) - places.to(tl.int32) % total + total) % total
    items, begins, size = tl.zeros(places.shape, tl.int64), tl.zeros(places.shape, tl.int32), batch
    while size > 1:
        end = tl.load(ends + (items + size // 2 - 1) * stride)
        items, begins = tl.where(end <= places, items + size // 2, items), tl.where(end <= places, end, begins)
        size -= size // 2
    return items, places - begins


@triton.jit
def item_means(
    kept: tl.tensor, count: tl.tensor, n_frames: tl.tensor, segment: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Of the speech, over the item's level, and of the noise. `kept` points to the item's values."""
    speech = over_segments(kept + record.SPEECH_SUMS, n_frames, segment) / tl.load(kept + record.LEVEL)
    noise = over_segments(kept + record.NOISE_SUMS, n_frames, segment)
    return speech / tl.maximum(count, 1), noise / tl.maximum(count, 1)


@triton.jit
def noise_gains(
    rows: tl.tensor, n_bands: tl.tensor, noise: tl.tensor, babble: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """For the noise and the babble with these means, and speech with a mean of 1."""
    ratio = read_one(rows, record.NOISE_RATIO, n_bands)
    talking = tl.where(babble >= LEAST_DENSITY, read_one(rows, record.BABBLE_SHARE, n_bands), 0.0)
    return ratio * (1 - talking) / at_least(noise, LEAST_DENSITY), ratio * talking / at_least(babble, LEAST_DENSITY)


@triton.jit
def mixed_tile(
    speech: tl.tensor, noise: tl.tensor, rows: tl.tensor, agreement: tl.tensor, track_stride: tl.tensor,
    flicker: tl.tensor, track_frames: tl.tensor, bands: tl.tensor, n_bands: tl.tensor, places: tl.tensor,
    has_frame: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """The sum; its term that depends on the phases, and that term's slope by the spread; what leaks; its factor."""
    slope = 1.4142135623730951 * smooth_track(
        agreement, track_stride, track_frames, bands, places, has_frame & (bands < n_bands)
    )
    cosines = read(rows, record.SPREAD, bands, n_bands) * slope
    root = tl.where(speech * noise > LEAST_DENSITY * LEAST_DENSITY, tl.sqrt(at_least(speech * noise, 0.0)), 0.0)
    cross = root * tl.minimum(tl.maximum(cosines, -_MOST_AGREEMENT), _MOST_AGREEMENT)
    heard = tl.where(bands < n_bands, speech + noise + cross, 0.0)
    one, other = tl.load(flicker + places, has_frame, 0.0), tl.load(flicker + track_frames + places, has_frame, 0.0)
    factor = (one * one + other * other) / 2
    weights = read(rows, record.PASSED, bands, n_bands) * read(rows, record.LEAKING_SHARES, bands, n_bands)
    leaking = tl.sum(heard * weights, 0, keep_dims=True) * factor
    return heard, cross, tl.where(tl.abs(cosines) <= _MOST_AGREEMENT, root * slope, 0.0), leaking, factor


@triton.jit
def _mean_density(
    x: tl.tensor, own: tl.tensor, bands: tl.tensor, n_bands: tl.tensor, count: tl.tensor, COLUMNS: tl.constexpr
) -> tl.tensor:
    """The item's level. `x` points to each band's first frame."""
    totals = tl.zeros((bands.shape[0], WIDER * COLUMNS), tl.float32)
    for first in range(0, count, WIDER * COLUMNS):
        t = first + tl.arange(0, WIDER * COLUMNS)[None, :]
        totals += tl.load(x + t, (bands < n_bands) & (t < count), 0.0)
    weights = read(own, record.BAND_SHARES, bands, n_bands) * over_white(own, bands, n_bands) / tl.maximum(count, 1)
    return at_least(tl.sum(totals * weights), record.LEAST_LEVEL)


@triton.jit
def _echo_before(
    x: tl.tensor, own: tl.tensor, bands: tl.tensor, n_bands: tl.tensor, count: tl.tensor, begin: tl.tensor,
    COLUMNS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """The room's tail at the frame before `begin`. `x` points to each band's first frame."""
    rate, echoes = read_one(own, record.TAIL_RATE, n_bands), tl.zeros((bands.shape[0], WIDER * COLUMNS), tl.float32)
    stop = tl.where((read_one(own, record.TAIL_STRENGTH, n_bands) != 0) & (begin < count), begin - 1, 0)
    for first in range(0, stop, WIDER * COLUMNS):
        t = first + tl.arange(0, WIDER * COLUMNS)[None, :]
        echoes += tl.load(x + t, (bands < n_bands) & (t < stop), 0.0) * decayed(rate, begin - 2 - t)
    echo = rate * tl.sum(echoes, 1, keep_dims=True) * over_white(own, bands, n_bands)
    below = tl.gather(echo, read(own, record.BAND_BELOW, bands, n_bands).to(tl.int32), 0)
    above = tl.gather(echo, read(own, record.BAND_ABOVE, bands, n_bands).to(tl.int32), 0)
    along = read(own, record.ALONG, bands, n_bands)
    return (1 - along) * below + along * above


@kernel
def make_sources(
    x: tl.tensor, conditions: tl.tensor, kept: tl.tensor, whole: tl.tensor, kept_stride: tl.int64, lengths: tl.tensor,
    hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_bands: tl.int32, batch: tl.int32, tied: tl.int32,
    segment: tl.int32, swell: tl.tensor, patches: tl.tensor, patch_knots: tl.int32, n_moments: tl.int32,
    frames_per_knot: tl.int32, ripple: tl.tensor, ripple_stride: tl.int64, fluctuation: tl.tensor,
    track_stride: tl.int64, track_frames: tl.int64, BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    """Keeps the speech and the noise, and what the other items must know of this one to hear it as babble.

    Only the item's first program finds its level, so what is kept of the speech is not yet divided by that.
    """
    item, begin, stop, bands = place_segment(n_frames, segment, BANDS)
    count, size = count_frames(lengths, item, hop, offset, n_frames), n_bands.to(tl.int64) * n_frames
    own, kept, x = conditions + item * record.N_CONDITIONS * n_bands, kept + item * kept_stride, x + item * size
    if begin == 0:
        level = _mean_density(x + bands * n_frames, own, bands, n_bands, count, COLUMNS)
        counts = tl.zeros((_AT_ONCE,), tl.int32)
        for lowest in range(0, item + 1, _AT_ONCE):
            others = lowest + tl.arange(0, _AT_ONCE)
            counted = count_frames(lengths, tl.minimum(others, item), hop, offset, n_frames)
            counts += tl.where(others <= item, tl.maximum(counted, 1), 0)
        tl.store(whole + item * kept_stride + record.END, tl.sum(counts))
        tl.store(kept + record.LEVEL, level)
        tl.store(kept + record.VOICE, tl.where((level < float("inf")) & (count > 0), 1 / level, 0.0))

    carried = _echo_before(x + bands * n_frames, own, bands, n_bands, count, begin, COLUMNS)
    draw, arrays = item // tied, kept + record.LOUDNESS + (1 + bands) * n_frames
    swell, patches = swell + draw * n_moments, patches + draw * patch_knots * n_moments
    rate, shares = read_one(own, record.TAIL_RATE, n_bands), read(own, record.BAND_SHARES, bands, n_bands)
    spread, along = read(own, record.SPREAD, bands, n_bands), read(own, record.ALONG, bands, n_bands)
    speech_sums, noise_sums = tl.zeros((BANDS, COLUMNS), tl.float32), tl.zeros((BANDS, COLUMNS), tl.float32)
    for first in range(begin, tl.minimum(stop, count), COLUMNS):
        t = first + tl.arange(0, COLUMNS)[None, :]
        exists, places = (bands < n_bands) & (t < count), draw * FRAMES_APART + t
        density = tl.load(x + bands * n_frames + t, exists, 0.0) * over_white(own, bands, n_bands)
        tl.store(kept + record.LOUDNESS + t, tl.sum(density * shares, 0, keep_dims=True), t < count)

        below, above = warp_sources(x + t - 1, own, bands, n_bands, n_frames, exists & (t > 0))
        tail, carried = decaying_sums(rate * ((1 - along) * below + along * above), 1 - rate, carried)
        below, above = warp_sources(x + t, own, bands, n_bands, n_frames, exists)
        dry = (1 - along) * below + along * above + read_one(own, record.TAIL_STRENGTH, n_bands) * tail
        rippling = of_mean_one(spread, smooth_track(ripple, ripple_stride, track_frames, bands, places, exists))[0]
        factor = 1 + read(own, record.RIPPLE_DEPTH, bands, n_bands) * (rippling - 1)
        speech = dry * read(own, record.GAIN, bands, n_bands) * factor
        tl.store(arrays + record.SPEECH * size + t, speech, exists)
        tl.store(arrays + record.DRY_SPEECH * size + t, dry, exists)

        noise = steady_noise(own, bands, n_bands, t, count, swell, patches, patch_knots, n_moments, frames_per_knot)[0]
        noise *= of_mean_one(
            spread * spread, smooth_track(fluctuation, track_stride, track_frames, bands, places, exists)
        )[0]
        tl.store(arrays + record.NOISE * size + t, noise, exists)
        speech_sums += tl.where(exists, speech, 0.0)
        noise_sums += tl.where(exists, noise, 0.0)
    tl.store(kept + record.SPEECH_SUMS + begin // segment, tl.sum(speech_sums * shares))
    tl.store(kept + record.NOISE_SUMS + begin // segment, tl.sum(noise_sums * shares))


@triton.jit
def _babble_mean(
    kept: tl.tensor, ends: tl.tensor, stride: tl.tensor, batch: tl.tensor, starts: tl.tensor, draw: tl.tensor,
    count: tl.tensor,
) -> tl.tensor:  # fmt: skip
    """Of the whole item. It needs only each frame's loudness, since all items weigh their bands alike."""
    sums = tl.zeros((_AT_ONCE,), tl.float32)
    for first in range(0, count, _AT_ONCE):
        t = first + tl.arange(0, _AT_ONCE)
        for talker in range(TALKERS):
            others, frames = _heard_frames(draw * FRAMES_APART + t, starts, talker, ends, stride, batch)
            voice = tl.load(kept + others * stride + record.VOICE)
            sums += voice * tl.load(kept + others * stride + record.LOUDNESS + frames, (t < count) & (voice > 0), 0.0)
    return tl.sum(sums) / tl.maximum(count, 1)


@kernel
def mix(
    x: tl.tensor, conditions: tl.tensor, kept: tl.tensor, whole: tl.tensor, kept_stride: tl.int64, lengths: tl.tensor,
    hop: tl.int64, offset: tl.int64, n_frames: tl.int32, n_bands: tl.int32, batch: tl.int32, tied: tl.int32,
    segment: tl.int32, recorded: tl.tensor, has_recorded: tl.int32, agreement: tl.tensor, flicker: tl.tensor,
    track_stride: tl.int64, track_frames: tl.int64, starts: tl.tensor, y: tl.tensor,
    BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    item, begin, stop, bands = place_segment(n_frames, segment, BANDS)
    count, size = count_frames(lengths, item, hop, offset, n_frames), n_bands.to(tl.int64) * n_frames
    own, values, ends = conditions + item * record.N_CONDITIONS * n_bands, kept + item * kept_stride, whole + record.END
    draw, level, arrays = (
        item // tied,
        tl.load(values + record.LEVEL),
        values + record.LOUDNESS + (1 + bands) * n_frames,
    )
    listens = level < float("inf")
    speech_mean, noise_mean = item_means(values, count, n_frames, segment)
    babble_mean = tl.where(listens, _babble_mean(kept, ends, kept_stride, batch, starts, draw, count), 0.0)
    tl.store(values + record.BABBLE_MEAN, babble_mean, begin == 0)
    noise_gain, babble_gain = noise_gains(own, n_bands, noise_mean, babble_mean)
    recorded_gain, start = read_one(own, record.RECORDED_RATIO, n_bands), item * size + bands * n_frames
    for first in range(begin, stop, COLUMNS):
        t = first + tl.arange(0, COLUMNS)[None, :]
        exists, places = (bands < n_bands) & (t < count), draw * FRAMES_APART + t
        babble = tl.zeros((BANDS, COLUMNS), tl.float32)
        for talker in range(TALKERS):
            others, frames = _heard_frames(places, starts, talker, ends, kept_stride, batch)
            voice = tl.where(listens, tl.load(kept + others * kept_stride + record.VOICE), 0.0)
            powers = tl.load(x + others * size + bands * n_frames + frames, exists & (voice > 0), 0.0)
            babble += powers * voice * over_white(conditions + others * record.N_CONDITIONS * n_bands, bands, n_bands)
        tl.store(arrays + record.BABBLE * size + t, babble, exists)
        added = noise_gain * tl.load(arrays + record.NOISE * size + t, exists, 0.0) + babble_gain * babble
        added += recorded_gain * tl.load(recorded + start + t, exists & (has_recorded != 0), 0.0)
        speech = tl.load(arrays + record.SPEECH * size + t, exists, 0.0) / level
        heard, _, _, leaking, _ = mixed_tile(
            speech, speech_mean * added, own, agreement, track_stride, flicker, track_frames, bands, n_bands, places,
            t < count,
        )  # fmt: skip
        density = heard * read(own, record.PASSED, bands, n_bands) + read(own, record.LEAKAGE, bands, n_bands) * leaking
        result = tl.where(exists, density * (level * read(own, record.WHITE, bands, n_bands)), 0.0)
        tl.store(y + start + t, result, (bands < n_bands) & (t < n_frames))
