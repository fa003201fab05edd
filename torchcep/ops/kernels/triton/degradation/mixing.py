"""Puts an item into its conditions, as `degraded` defines it. The item's means scale the noise, hence two passes."""

import triton
import triton.language as tl

from ....reference.degradation import draws
from ..arithmetic import at_least, decaying_sums, log1p
from ..common import constant, kernel
from ..rows import count_frames
from . import record
from .record import (
    FRAMES_APART,
    LEAST_DENSITY,
    TALKERS,
    between_knots,
    from_decibels,
    load_powers,
    raised,
    read,
    read_one,
    talker_start,
)

_SHARED, _MOST_AGREEMENT = constant(draws.SHARED_BY_NEIGHBORS), constant(draws.MOST_AGREEMENT)
_PATCH_KNOTS = constant(draws.NOISE_PATCH_KNOTS)


@triton.jit
def _smooth_track(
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
def _of_mean_one(squared_spread: tl.tensor, track: tl.tensor) -> tl.tensor:
    variance = log1p(squared_spread)
    return tl.exp(tl.sqrt(variance) * track - variance / 2)


@triton.jit
def _density(
    x: tl.tensor, rows: tl.tensor, bands: tl.tensor, n_bands: tl.tensor, n_frames: tl.tensor, exists: tl.tensor,
    power: tl.tensor, SQUARE: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """`x` points to the frames in the first band."""
    below = load_powers(
        x + read(rows, record.BAND_BELOW, bands, n_bands).to(tl.int64) * n_frames, exists, power, SQUARE
    )
    above = load_powers(
        x + read(rows, record.BAND_ABOVE, bands, n_bands).to(tl.int64) * n_frames, exists, power, SQUARE
    )
    return below * read(rows, record.WEIGHT_BELOW, bands, n_bands) + above * read(
        rows, record.WEIGHT_ABOVE, bands, n_bands
    )


@triton.jit
def _find_frames(
    places: tl.tensor, ends: tl.tensor, stride: tl.tensor, batch: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The item and the frame at these places among all of the batch's frames."""
    items, begins, size = tl.zeros(places.shape, tl.int64), tl.zeros(places.shape, tl.int32), batch
    while size > 1:
        end = tl.load(ends + (items + size // 2 - 1) * stride)
        items, begins = tl.where(end <= places, items + size // 2, items), tl.where(end <= places, end, begins)
        size -= size // 2
    return items, places - begins


@triton.jit
def item_means(
    arrays: tl.tensor, shares: tl.tensor, bands: tl.tensor, n_bands: tl.tensor, count: tl.tensor, n_frames: tl.tensor,
    COLUMNS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """Of the speech, the noise and the babble. `arrays` point to each band's first frame."""
    size, speech = n_bands.to(tl.int64) * n_frames, tl.zeros((bands.shape[0], COLUMNS), tl.float32)
    noise, babble = speech, speech
    for first in range(0, count, COLUMNS):
        t = first + tl.arange(0, COLUMNS)[None, :]
        speech += tl.load(arrays + record.SPEECH * size + t, (bands < n_bands) & (t < count), 0.0)
        noise += tl.load(arrays + record.NOISE * size + t, (bands < n_bands) & (t < count), 0.0)
        babble += tl.load(arrays + record.BABBLE * size + t, (bands < n_bands) & (t < count), 0.0)
    weights = shares / tl.maximum(count, 1)
    return tl.sum(speech * weights), tl.sum(noise * weights), tl.sum(babble * weights)


@triton.jit
def noise_gains(
    rows: tl.tensor, n_bands: tl.tensor, noise: tl.tensor, babble: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """For the noise and the babble with these means, and speech with a mean of 1."""
    ratio, talking = read_one(rows, record.NOISE_RATIO, n_bands), read_one(rows, record.BABBLE_SHARE, n_bands)
    return ratio * (1 - talking) / at_least(noise, LEAST_DENSITY), ratio * talking / at_least(babble, LEAST_DENSITY)


@triton.jit
def mixed_tile(
    speech: tl.tensor, noise: tl.tensor, rows: tl.tensor, agreement: tl.tensor, track_stride: tl.tensor,
    flicker: tl.tensor, track_frames: tl.tensor, bands: tl.tensor, n_bands: tl.tensor, places: tl.tensor,
    has_frame: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """The powers; the term that depends on the phases; and each band's share of the leakage."""
    track = _smooth_track(agreement, track_stride, track_frames, bands, places, has_frame & (bands < n_bands))
    cosines = 1.4142135623730951 * read(rows, record.SPREAD, bands, n_bands) * track
    cross = tl.where(speech * noise > LEAST_DENSITY * LEAST_DENSITY, tl.sqrt(at_least(speech * noise, 0.0)), 0.0)
    cross *= tl.minimum(tl.maximum(cosines, -_MOST_AGREEMENT), _MOST_AGREEMENT)
    mixed = tl.where(bands < n_bands, (speech + noise + cross) * read(rows, record.PASSED, bands, n_bands), 0.0)
    one, other = tl.load(flicker + places, has_frame, 0.0), tl.load(flicker + track_frames + places, has_frame, 0.0)
    leakage = read(rows, record.LEAKAGE, bands, n_bands) * ((one * one + other * other) / 2)
    leaking = tl.sum(mixed * read(rows, record.LEAKING_SHARES, bands, n_bands), 0, keep_dims=True)
    return (mixed + leakage * leaking) * read(rows, record.OUTPUT_SCALE, bands, n_bands), cross, leakage


@kernel
def mix(
    x: tl.tensor, rows: tl.tensor, ends: tl.tensor, kept_stride: tl.int64, lengths: tl.tensor, hop: tl.int64,
    offset: tl.int64, n_frames: tl.int32, n_bands: tl.int32, batch: tl.int32, power: tl.float32,
    arrays: tl.tensor, agreement: tl.tensor, track_stride: tl.int64, flicker: tl.tensor, track_frames: tl.int64,
    y: tl.tensor, starts: tl.tensor, swell: tl.tensor, patches: tl.tensor, patch_knots: tl.int32, n_moments: tl.int32,
    frames_per_knot: tl.int32, ripple: tl.tensor, ripple_stride: tl.int64, fluctuation: tl.tensor,
    SQUARE: tl.constexpr, BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    item, bands = tl.program_id(0).to(tl.int64), tl.arange(0, BANDS)[:, None].to(tl.int64)
    count, size = count_frames(lengths, item, hop, offset, n_frames), n_bands.to(tl.int64) * n_frames
    own, arrays = rows + item * kept_stride, arrays + item * kept_stride + bands * n_frames
    swell, patches = swell + item * n_moments, patches + item * patch_knots * n_moments
    rate, carried = read_one(own, record.TAIL_RATE, n_bands), tl.zeros((BANDS, 1), tl.float32)
    total = tl.load(ends + (batch - 1) * kept_stride)
    for first in range(0, count, COLUMNS):
        t = first + tl.arange(0, COLUMNS)[None, :]
        exists, places = (bands < n_bands) & (t < count), item * FRAMES_APART + t
        spread = read(own, record.SPREAD, bands, n_bands)
        before = _density(x + item * size + t - 1, own, bands, n_bands, n_frames, exists & (t > 0), power, SQUARE)
        tail, carried = decaying_sums(rate * before, 1 - rate, carried)
        speech = _density(x + item * size + t, own, bands, n_bands, n_frames, exists, power, SQUARE)
        speech += read_one(own, record.TAIL_STRENGTH, n_bands) * tail
        rippling = _of_mean_one(spread, _smooth_track(ripple, ripple_stride, track_frames, bands, places, exists))
        factor = read(own, record.GAIN, bands, n_bands) * (
            1 + read_one(own, record.RIPPLE_DEPTH, n_bands) * (rippling - 1)
        )
        tl.store(arrays + record.SPEECH * size + t, speech * factor, exists)
        tl.store(arrays + record.FACTOR * size + t, factor, exists)

        noise, along = tl.zeros((BANDS, COLUMNS), tl.float32), (t % frames_per_knot).to(tl.float32) / frames_per_knot
        at = (_PATCH_KNOTS - 1) * read(own, record.PLACES, bands, n_bands)
        for later in range(2):
            moment = t // frames_per_knot + later
            decibels = between_knots(patches + moment + 0 * bands, n_moments, patch_knots, at, exists)
            decibels = decibels * read_one(own, record.PATCHES_DB, n_bands) + read(
                own, record.STEADY_DB, bands, n_bands
            )
            decibels += read_one(own, record.SWELL_DB, n_bands) * tl.load(swell + moment, t < count, 0.0)
            noise += tl.where(later == 0, 1 - along, along) * from_decibels(decibels)
        noise *= _of_mean_one(
            spread * spread, _smooth_track(fluctuation, track_stride, track_frames, bands, places, exists)
        )
        tl.store(arrays + record.NOISE * size + t, noise, exists)

        babble = tl.zeros((BANDS, COLUMNS), tl.float32)
        for talker in range(TALKERS):
            back = places.to(tl.int32) % total
            others, frames = _find_frames(
                (talker_start(starts, talker, total) - back + total) % total, ends, kept_stride, batch
            )
            voice = load_powers(x + others * size + bands * n_frames + frames, exists, power, SQUARE)
            voice *= tl.load(rows + others * kept_stride + record.TO_DENSITY * n_bands + bands, exists, 0.0)
            # One item's NaN must not reach the others.
            babble += tl.where(tl.abs(voice) < float("inf"), voice, 0.0)
        tl.store(arrays + record.BABBLE * size + t, babble, exists)

    tl.debug_barrier()
    shares = read(own, record.BAND_SHARES, bands, n_bands)
    level, noise_mean, babble_mean = item_means(arrays, shares, bands, n_bands, count, n_frames, COLUMNS)
    noise_gain, babble_gain = noise_gains(own, n_bands, noise_mean, babble_mean)
    for first in range(0, n_frames, COLUMNS):
        t = first + tl.arange(0, COLUMNS)[None, :]
        exists = (bands < n_bands) & (t < count)
        added = level * noise_gain * tl.load(arrays + record.NOISE * size + t, exists, 0.0)
        added += level * babble_gain * tl.load(arrays + record.BABBLE * size + t, exists, 0.0)
        powers, _, _ = mixed_tile(
            tl.load(arrays + record.SPEECH * size + t, exists, 0.0), added, own, agreement, track_stride, flicker,
            track_frames, bands, n_bands, item * FRAMES_APART + t, t < count,
        )  # fmt: skip
        result = tl.where(exists, raised(powers, power / 2, SQUARE), 0.0)
        tl.store(y + item * size + bands * n_frames + t, result, (bands < n_bands) & (t < n_frames))
