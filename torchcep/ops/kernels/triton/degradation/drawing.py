"""From an item's random numbers and the bank to its conditions, as `Draws` and `band_response` define them."""

import math

import triton
import triton.language as tl

from ....reference.degradation import draws, simulation
from ..arithmetic import at_least, expm1, log1p, shifted
from ..common import constant, kernel
from ..rows import count_frames
from . import record
from .record import LEAST_POWER, between_knots, from_decibels, load_powers, raised, uniform

(
    _WARP, _HAS_ROOM, _RT60, _DIRECT_TO_TAIL, _HAS_CHANNEL, _CHANNEL, _HAS_LIMITS, _LOW_CUT, _HIGH_CUT, _STOP_BAND,
    _LEAKAGE, _HAS_NOISE, _SNR, _SWELL, _PATCHES, _COLOR, _FALL, _HAS_BABBLE, _BABBLE, _N_CHOICES,
) = map(constant, range(draws.N_CHOICES + 1))  # fmt: skip
_LEAST_LEVEL, _LEAST_EMPHASIS = constant(simulation.LEAST_LEVEL), constant(simulation.LEAST_EMPHASIS)
_UNIT_MELS, _NEPERS_PER_DB = constant(draws.UNIT_MELS), constant(draws.NEPERS_PER_DB)
_LEAST_DIRECT, _MOST_DIRECT = map(constant, draws.DIRECT_TO_TAIL_DB)
_CHANNEL_DB, _CHANNEL_KNOTS = constant(draws.CHANNEL_DB), constant(draws.CHANNEL_KNOTS)
_LEAST_LOW, _MOST_LOW, _LEAST_HIGH, _MOST_HIGH = (
    constant(math.log(hertz)) for hertz in (*draws.LOW_CUT_HZ, *draws.HIGH_CUT_HZ)
)
_LOW_SLOPE, _HIGH_SLOPE = constant(draws.LOW_SLOPE), constant(draws.HIGH_SLOPE)
_LEAST_STOP, _MOST_STOP, _LEAST_LEAKAGE, _MOST_LEAKAGE = map(constant, (*draws.STOP_BAND_DB, *draws.LEAKAGE_DB))
_LEAST_FALL, _MOST_FALL, _LEAST_BABBLE, _MOST_BABBLE = map(constant, (*draws.NOISE_FALL_DB, *draws.BABBLE_SHARE))
_COLOR_DB, _COLOR_KNOTS = constant(draws.NOISE_COLOR_DB), constant(draws.NOISE_COLOR_KNOTS)
_SWELL_DB, _PATCH_DB = constant(draws.NOISE_SWELL_DB), constant(draws.NOISE_PATCH_DB)
_AT_ONCE = constant(256)


@triton.jit
def _sine(angle: tl.tensor) -> tl.tensor:
    """For angles up to 90 degrees. The library's sine handles huge angles too, and would spill registers."""
    square = angle * angle
    return angle * (1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72 * (1 - square / 110)))))


@triton.jit
def _band_response(
    weights: tl.tensor, n_bands: tl.tensor, n_fft: tl.tensor, preemphasis: tl.tensor, power: tl.tensor,
    SQUARE: tl.constexpr, BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """Each band's centre and width in bins, its energy in white noise, and its pre-emphasis."""
    bands, n_bins, totals = tl.arange(0, BANDS)[:, None], n_fft // 2 + 1, tl.zeros((BANDS, COLUMNS), tl.float32)
    squares, moments, whites, emphases = totals, totals, totals, totals
    for lowest in range(0, n_bins, COLUMNS):
        bins = lowest + tl.arange(0, COLUMNS)[None, :]
        weight = at_least(tl.load(weights + bands * n_bins + bins, (bands < n_bands) & (bins < n_bins), 0.0), 0.0)
        sine = _sine(3.141592653589793 / n_fft * tl.minimum(bins, n_bins))
        emphasis = (1 - preemphasis) * (1 - preemphasis) + 4 * preemphasis * sine * sine
        totals, squares, moments = totals + weight, squares + weight * weight, moments + weight * bins
        whites, emphases = whites + weight * raised(emphasis, power / 2, SQUARE), emphases + weight * emphasis
    total, square = tl.sum(totals, 1), tl.sum(squares, 1)
    total, square = tl.where(total > 0, total, 1.0), tl.where(square > 0, square, 1.0)
    return tl.sum(moments, 1) / total, total * total / square, tl.sum(whites, 1), tl.sum(emphases, 1) / total


@triton.jit
def _linked_bins(window: tl.tensor, win_length: tl.tensor, n_fft: tl.tensor) -> tl.tensor:
    places, peaks = tl.arange(0, _AT_ONCE), tl.zeros((_AT_ONCE,), tl.float32)
    squares, fourths = peaks, peaks
    for first in range(0, win_length, _AT_ONCE):
        peaks = tl.maximum(peaks, tl.abs(tl.load(window + first + places, first + places < win_length, 0.0)))
    peak = tl.max(peaks)
    for first in range(0, win_length, _AT_ONCE):
        value = tl.load(window + first + places, first + places < win_length, 0.0) / peak
        squares, fourths = squares + value * value, fourths + value * value * value * value
    return n_fft * tl.sum(fourths) / (tl.sum(squares) * tl.sum(squares))


@triton.jit
def _warp(
    centers: tl.tensor, has_bins: tl.tensor, stretch: tl.tensor, sample_rate: tl.tensor, n_bands: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    bands, is_empty = tl.arange(0, centers.shape[0]), tl.where(has_bins, 0, 1)
    run = tl.cumsum(tl.where((centers <= shifted(centers, -1)) | (is_empty + shifted(is_empty, -1) > 0), 1, 0))
    keys, wanted, after = centers + 2 * sample_rate * run, centers * stretch, tl.zeros_like(bands)
    for level in tl.static_range(8):
        further = after + (128 >> level)
        key = tl.gather(keys, tl.minimum(further, n_bands) - 1, 0)
        after = tl.where((further <= n_bands) & (key <= wanted + 2 * sample_rate * run), further, after)
    below, above = tl.maximum(after - 1, 0), tl.minimum(after, n_bands - 1)
    below, above = (
        tl.where(tl.gather(run, below, 0) == run, below, above),
        tl.where(tl.gather(run, above, 0) == run, above, below),
    )
    lower = tl.gather(centers, below, 0)
    along = (wanted - lower) / tl.where(above > below, tl.gather(centers, above, 0) - lower, 1.0)
    return below, above, tl.minimum(tl.maximum(along, 0.0), 1.0)


@triton.jit
def _draw(choices: tl.tensor, choice: tl.constexpr, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    return low + (high - low) * uniform(tl.load(choices + choice))


@triton.jit
def _happens(choices: tl.tensor, choice: tl.constexpr, share: tl.tensor) -> tl.tensor:
    return tl.where(uniform(tl.load(choices + choice)) < share, 1.0, 0.0)


@triton.jit
def _write(rows: tl.tensor, row: tl.constexpr, bands: tl.tensor, n_bands: tl.tensor, values: tl.tensor) -> None:
    tl.store(rows + row * n_bands + bands, values, bands < n_bands)


@kernel
def draw_conditions(
    x: tl.tensor, rows: tl.tensor, ends: tl.tensor, kept_stride: tl.int64, lengths: tl.tensor, hop: tl.int64,
    offset: tl.int64, n_frames: tl.int32, n_bands: tl.int32, batch: tl.int32, power: tl.float32,
    weights: tl.tensor, window: tl.tensor, win_length: tl.int32, n_fft: tl.int32, preemphasis: tl.float32,
    sample_rate: tl.float32, hop_seconds: tl.float32,
    choices: tl.tensor, channel: tl.tensor, channel_knots: tl.int32, color: tl.tensor, color_knots: tl.int32,
    noise: tl.float32, least_snr: tl.float32, most_snr: tl.float32, babble: tl.float32, rooms: tl.float32,
    least_rt60: tl.float32, most_rt60: tl.float32, channels: tl.float32, band_limits: tl.float32, warp: tl.float32,
    SQUARE: tl.constexpr, BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    item, bands = tl.program_id(0).to(tl.int64), tl.arange(0, BANDS)
    rows, choices, is_band = rows + item * kept_stride, choices + item * _N_CHOICES, bands < n_bands
    count, counts = count_frames(lengths, item, hop, offset, n_frames), tl.zeros((_AT_ONCE,), tl.int32)
    for first in range(0, item + 1, _AT_ONCE):
        others = first + tl.arange(0, _AT_ONCE)
        counted = count_frames(lengths, tl.minimum(others, item), hop, offset, n_frames)
        counts += tl.where(others <= item, tl.maximum(counted, 1), 0)
    tl.store(ends + item * kept_stride, tl.sum(counts))

    centers, widths, white, emphasis = _band_response(
        weights, n_bands, n_fft, preemphasis, power, SQUARE, BANDS, COLUMNS
    )
    centers, has_bins, linked = (
        centers * (sample_rate / n_fft),
        white > 0,
        widths / _linked_bins(window, win_length, n_fft),
    )
    white = raised(white / tl.maximum(tl.max(white), LEAST_POWER), 2 / power, SQUARE)
    over_white = tl.where(has_bins, 1 / tl.where(has_bins, white, 1.0), 0.0)
    shares = tl.where(has_bins, widths, 0.0)
    shares /= tl.maximum(tl.sum(shares), 1.0)
    places = 1127 / _UNIT_MELS * log1p(centers / 700)
    _write(rows, record.BAND_SHARES, bands, n_bands, shares)
    _write(rows, record.LEAKING_SHARES, bands, n_bands, shares * emphasis)
    _write(rows, record.SPREAD, bands, n_bands, 1 / tl.sqrt(tl.sqrt(1 + linked * linked)))
    _write(rows, record.PLACES, bands, n_bands, places)

    totals = tl.zeros((BANDS, COLUMNS), tl.float32)
    for first_frame in range(0, count, COLUMNS):
        t = first_frame + tl.arange(0, COLUMNS)[None, :]
        own = x + (item * n_bands + bands[:, None]) * n_frames + t
        totals += load_powers(own, is_band[:, None] & (t < count), power, SQUARE)
    slope = shares * over_white / tl.maximum(count, 1)
    mean = tl.sum(tl.sum(totals, 1) * slope)
    level = at_least(mean, _LEAST_LEVEL)
    _write(rows, record.LEVEL_SLOPE, bands, n_bands, tl.where(mean < _LEAST_LEVEL, 0.0, slope / level))
    _write(rows, record.TO_DENSITY, bands, n_bands, over_white / level)
    _write(rows, record.OUTPUT_SCALE, bands, n_bands, level * white)

    below, above, along = _warp(centers, has_bins, 1 + _draw(choices, _WARP, -warp, warp), sample_rate, n_bands)
    _write(rows, record.BAND_BELOW, bands, n_bands, below.to(tl.float32))
    _write(rows, record.BAND_ABOVE, bands, n_bands, above.to(tl.float32))
    _write(rows, record.WEIGHT_BELOW, bands, n_bands, (1 - along) * tl.gather(over_white, below, 0) / level)
    _write(rows, record.WEIGHT_ABOVE, bands, n_bands, along * tl.gather(over_white, above, 0) / level)

    rate = -expm1(-60 * _NEPERS_PER_DB * hop_seconds / _draw(choices, _RT60, least_rt60, most_rt60))
    strength = _happens(choices, _HAS_ROOM, rooms) * from_decibels(
        -_draw(choices, _DIRECT_TO_TAIL, _LEAST_DIRECT, _MOST_DIRECT)
    )
    _write(rows, record.TAIL_RATE, bands, n_bands, rate)
    _write(rows, record.TAIL_STRENGTH, bands, n_bands, strength)
    _write(rows, record.RIPPLE_DEPTH, bands, n_bands, tl.sqrt(strength * (2 + strength)) / (1 + strength))

    curve = between_knots(channel + item * channel_knots, 1, channel_knots, (_CHANNEL_KNOTS - 1) * places, is_band)
    depth = _happens(choices, _HAS_CHANNEL, channels) * _draw(choices, _CHANNEL, 0.0, _CHANNEL_DB)
    _write(rows, record.GAIN, bands, n_bands, from_decibels(depth * curve))

    logs = tl.log(tl.maximum(centers, 1.0))
    passed = 1 / (1 + tl.exp(tl.minimum(_LOW_SLOPE * (_draw(choices, _LOW_CUT, _LEAST_LOW, _MOST_LOW) - logs), 80.0)))
    passed /= 1 + tl.exp(tl.minimum(_HIGH_SLOPE * (logs - _draw(choices, _HIGH_CUT, _LEAST_HIGH, _MOST_HIGH)), 80.0))
    passed = tl.where(_happens(choices, _HAS_LIMITS, band_limits) > 0, passed, 1.0)
    stopped = 1 - passed
    stop_band = from_decibels(_draw(choices, _STOP_BAND, _LEAST_STOP, _MOST_STOP))
    leakage = from_decibels(_draw(choices, _LEAKAGE, _LEAST_LEAKAGE, _MOST_LEAKAGE))
    _write(rows, record.PASSED, bands, n_bands, passed + stopped * stop_band)
    _write(rows, record.LEAKAGE, bands, n_bands, stopped * leakage / tl.maximum(emphasis, _LEAST_EMPHASIS))

    curve = between_knots(color + item * color_knots, 1, color_knots, (_COLOR_KNOTS - 1) * places, is_band)
    steady = _draw(choices, _COLOR, 0.0, _COLOR_DB) * curve - _draw(choices, _FALL, _LEAST_FALL, _MOST_FALL) * places
    patches = _draw(choices, _PATCHES, 0.0, 1.0)
    ratio = _happens(choices, _HAS_NOISE, noise) * from_decibels(-_draw(choices, _SNR, least_snr, most_snr))
    talking = _happens(choices, _HAS_BABBLE, babble) * _draw(choices, _BABBLE, _LEAST_BABBLE, _MOST_BABBLE)
    _write(rows, record.STEADY_DB, bands, n_bands, steady)
    _write(rows, record.SWELL_DB, bands, n_bands, _draw(choices, _SWELL, 0.0, _SWELL_DB))
    _write(rows, record.PATCHES_DB, bands, n_bands, _PATCH_DB * patches * patches)
    _write(rows, record.NOISE_RATIO, bands, n_bands, ratio)
    _write(rows, record.BABBLE_SHARE, bands, n_bands, talking)
