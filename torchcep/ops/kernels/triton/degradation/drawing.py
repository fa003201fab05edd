"""From an item's random numbers and the bank to its conditions, as `draws` and `band_response` define them."""

import math

import triton
import triton.language as tl

from ....reference.degradation import conditions, draws
from ..arithmetic import at_least, expm1, log1p, shifted
from ..common import constant, kernel
from . import record
from .record import LEAST_POWER, NEPERS_PER_DB, between_knots, from_decibels, raised, uniform, write

(
    _WARP, _HAS_ROOM, _RT60, _DIRECT_TO_TAIL, _HAS_CHANNEL, _CHANNEL, _HAS_LIMITS, _LOW_CUT, _HIGH_CUT, _STOP_BAND,
    _LEAKAGE, _HAS_NOISE, _SNR, _SWELL, _PATCHES, _COLOR, _FALL, _HAS_BABBLE, _BABBLE, N_CHOICES,
) = map(constant, range(conditions.N_CHOICES + 1))  # fmt: skip
LEAST_EMPHASIS, UNITS_PER_NEPER = constant(draws.LEAST_EMPHASIS), constant(1127 / conditions.UNIT_MELS)
_CHANNEL_DB, _CHANNEL_KNOTS = constant(draws.CHANNEL_DB), constant(conditions.CHANNEL_KNOTS)
_LEAST_LOW, _MOST_LOW, _LEAST_HIGH, _MOST_HIGH = (
    constant(math.log(hertz)) for hertz in (*draws.LOW_CUT_HZ, *draws.HIGH_CUT_HZ)
)
_LOW_SLOPE, _HIGH_SLOPE, _LOW_CUT_MARGIN = map(constant, (draws.LOW_SLOPE, draws.HIGH_SLOPE, draws.LOW_CUT_MARGIN))
_LEAST_STOP, _MOST_STOP, _LEAST_LEAKAGE, _MOST_LEAKAGE = map(constant, (*draws.STOP_BAND_DB, *draws.LEAKAGE_DB))
_LEAST_BABBLE, _MOST_BABBLE = map(constant, draws.BABBLE_SHARE)
_COLOR_DB, _COLOR_KNOTS = constant(draws.NOISE_COLOR_DB), constant(conditions.NOISE_COLOR_KNOTS)
_AT_ONCE = constant(256)


@triton.jit
def _sine(angle: tl.tensor) -> tl.tensor:
    """For angles up to 90 degrees. The library's sine handles huge angles too, and would spill registers."""
    square = angle * angle
    return angle * (1 - square / 6 * (1 - square / 20 * (1 - square / 42 * (1 - square / 72 * (1 - square / 110)))))


@triton.jit
def emphasis_at(bins: tl.tensor, n_fft: tl.tensor, preemphasis: tl.tensor) -> tl.tensor:
    sine = _sine(3.141592653589793 / n_fft * tl.minimum(bins, n_fft // 2 + 1))
    return (1 - preemphasis) * (1 - preemphasis) + 4 * preemphasis * sine * sine


@triton.jit
def band_response(
    weights: tl.tensor, n_bands: tl.tensor, n_fft: tl.tensor, preemphasis: tl.tensor, power: tl.tensor,
    SQUARE: tl.constexpr, BANDS: tl.constexpr, COLUMNS: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """Each band's centre and width in bins, its energy in white noise, and its pre-emphasis."""
    bands, n_bins, totals = tl.arange(0, BANDS)[:, None], n_fft // 2 + 1, tl.zeros((BANDS, COLUMNS), tl.float32)
    squares, moments, whites, emphases = totals, totals, totals, totals
    for lowest in range(0, n_bins, COLUMNS):
        bins = lowest + tl.arange(0, COLUMNS)[None, :]
        weight = at_least(tl.load(weights + bands * n_bins + bins, (bands < n_bands) & (bins < n_bins), 0.0), 0.0)
        emphasis = emphasis_at(bins, n_fft, preemphasis)
        totals, squares, moments = totals + weight, squares + weight * weight, moments + weight * bins
        whites, emphases = whites + weight * raised(emphasis, power / 2, SQUARE), emphases + weight * emphasis
    total, square = tl.sum(totals, 1), tl.sum(squares, 1)
    total, square = tl.where(total > 0, total, 1.0), tl.where(square > 0, square, 1.0)
    return tl.sum(moments, 1) / total, total * total / square, tl.sum(whites, 1), tl.sum(emphases, 1) / total


@triton.jit
def linked_bins(window: tl.tensor, win_length: tl.tensor, n_fft: tl.tensor) -> tl.tensor:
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
def warped(
    centers: tl.tensor, has_bins: tl.tensor, stretch: tl.tensor, sample_rate: tl.tensor, n_bands: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """The bands below and above, how far along, and the slope of that by the wanted frequency."""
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
    slope = tl.where(above > below, 1 / tl.where(above > below, tl.gather(centers, above, 0) - lower, 1.0), 0.0)
    along = (wanted - lower) * slope
    return below, above, tl.minimum(tl.maximum(along, 0.0), 1.0), tl.where((along >= 0) & (along <= 1), slope, 0.0)


@triton.jit
def _draw(choices: tl.tensor, choice: tl.constexpr, low: tl.tensor, high: tl.tensor) -> tl.tensor:
    return low + (high - low) * uniform(tl.load(choices + choice))


@triton.jit
def _happens(choices: tl.tensor, choice: tl.constexpr, share: tl.tensor) -> tl.tensor:
    return tl.where(uniform(tl.load(choices + choice)) < share, 1.0, 0.0)


@triton.jit
def draw_stretch(choices: tl.tensor, most: tl.tensor) -> tl.tensor:
    return 1 + _draw(choices, _WARP, -most, most)


@triton.jit
def draw_channel(
    choices: tl.tensor, share: tl.tensor, knots: tl.tensor, n_knots: tl.tensor, places: tl.tensor, is_band: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The gain, and its slope by the band's place."""
    curve, slope = between_knots(knots, 1, n_knots, (_CHANNEL_KNOTS - 1) * places, is_band)
    depth = _happens(choices, _HAS_CHANNEL, share) * _draw(choices, _CHANNEL, 0.0, _CHANNEL_DB)
    gain = from_decibels(depth * curve)
    return gain, gain * (NEPERS_PER_DB * (_CHANNEL_KNOTS - 1) * depth * slope)


@triton.jit
def draw_steady_noise(
    choices: tl.tensor, least_fall: tl.tensor, most_fall: tl.tensor, knots: tl.tensor, n_knots: tl.tensor,
    places: tl.tensor, is_band: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:  # fmt: skip
    """Its decibels, and their slope by the band's place."""
    curve, slope = between_knots(knots, 1, n_knots, (_COLOR_KNOTS - 1) * places, is_band)
    depth, fall = _draw(choices, _COLOR, 0.0, _COLOR_DB), _draw(choices, _FALL, least_fall, most_fall)
    return depth * curve - fall * places, (_COLOR_KNOTS - 1) * depth * slope - fall


@triton.jit
def draw_band_limit(
    choices: tl.tensor, share: tl.tensor, centers: tl.tensor, has_bins: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """The share that passes; its slopes by the band's log frequency and by their mean; the stop band; the leakage."""
    logs = tl.log(tl.maximum(centers, 1.0))
    middle = tl.sum(tl.where(has_bins, logs, 0.0)) / tl.maximum(tl.sum(tl.where(has_bins, 1.0, 0.0)), 1.0)
    low, high = _draw(choices, _LOW_CUT, _LEAST_LOW, _MOST_LOW), _draw(choices, _HIGH_CUT, _LEAST_HIGH, _MOST_HIGH)
    over_low = 1 / (1 + tl.exp(tl.minimum(_LOW_SLOPE * (tl.minimum(low, middle - _LOW_CUT_MARGIN) - logs), 80.0)))
    under_high = 1 / (1 + tl.exp(tl.minimum(_HIGH_SLOPE * (logs - tl.maximum(high, middle)), 80.0)))
    is_limited = _happens(choices, _HAS_LIMITS, share)
    within = is_limited * over_low * under_high
    rising, falling = within * _LOW_SLOPE * (1 - over_low), within * _HIGH_SLOPE * (1 - under_high)
    by_middle = tl.where(high < middle, falling, 0.0) - tl.where(low > middle - _LOW_CUT_MARGIN, rising, 0.0)
    stop_band = from_decibels(_draw(choices, _STOP_BAND, _LEAST_STOP, _MOST_STOP))
    leakage = from_decibels(_draw(choices, _LEAKAGE, _LEAST_LEAKAGE, _MOST_LEAKAGE))
    return within + (1 - is_limited), rising - falling, by_middle, stop_band, leakage


@kernel
def draw_conditions(
    weights: tl.tensor, n_bands: tl.int32, n_fft: tl.int32, preemphasis: tl.float32, power: tl.float32,
    window: tl.tensor, win_length: tl.int32, sample_rate: tl.float32, hop_seconds: tl.float32,
    choices: tl.tensor, channel: tl.tensor, channel_knots: tl.int32, color: tl.tensor, color_knots: tl.int32,
    strengths: tl.tensor, noise: tl.float32, least_snr: tl.float32, most_snr: tl.float32, babble: tl.float32,
    rooms: tl.float32, least_rt60: tl.float32, most_rt60: tl.float32, channels: tl.float32, band_limits: tl.float32,
    warp: tl.float32, least_direct: tl.float32, most_direct: tl.float32, least_fall: tl.float32, most_fall: tl.float32,
    swell_db: tl.float32, patch_db: tl.float32, rows: tl.tensor,
    BANDS: tl.constexpr, COLUMNS: tl.constexpr, SQUARE: tl.constexpr,
) -> None:  # fmt: skip
    item, bands, strength = tl.program_id(0).to(tl.int64), tl.arange(0, BANDS), tl.load(strengths)
    rows, choices, is_band = rows + item * record.N_CONDITIONS * n_bands, choices + item * N_CHOICES, bands < n_bands
    centers, widths, white, emphasis = band_response(
        weights, n_bands, n_fft, preemphasis, power, SQUARE, BANDS, COLUMNS
    )
    centers, has_bins = centers * (sample_rate / n_fft), white > 0
    linked, places = widths / linked_bins(window, win_length, n_fft), UNITS_PER_NEPER * log1p(centers / 700)
    shares = tl.where(has_bins, widths, 0.0)
    shares /= tl.maximum(tl.sum(shares), 1.0)
    write(rows, record.WHITE, bands, n_bands, raised(white / tl.maximum(tl.max(white), LEAST_POWER), 2 / power, SQUARE))
    write(rows, record.BAND_SHARES, bands, n_bands, shares)
    write(rows, record.LEAKING_SHARES, bands, n_bands, shares * emphasis)
    write(rows, record.SPREAD, bands, n_bands, 1 / tl.sqrt(tl.sqrt(1 + linked * linked)))
    write(rows, record.PLACES, bands, n_bands, places)

    below, above, along, _ = warped(centers, has_bins, draw_stretch(choices, strength * warp), sample_rate, n_bands)
    write(rows, record.BAND_BELOW, bands, n_bands, below.to(tl.float32))
    write(rows, record.BAND_ABOVE, bands, n_bands, above.to(tl.float32))
    write(rows, record.ALONG, bands, n_bands, along)

    rate = -expm1(-60 * NEPERS_PER_DB * hop_seconds / _draw(choices, _RT60, least_rt60, most_rt60))
    tail = from_decibels(-_draw(choices, _DIRECT_TO_TAIL, least_direct, most_direct))
    tail *= _happens(choices, _HAS_ROOM, strength * rooms)
    write(rows, record.TAIL_RATE, bands, n_bands, rate)
    write(rows, record.TAIL_STRENGTH, bands, n_bands, tail)
    write(rows, record.RIPPLE_DEPTH, bands, n_bands, tl.sqrt(tail * (2 + tail)) / (1 + tail))

    gain, _ = draw_channel(choices, strength * channels, channel + item * channel_knots, channel_knots, places, is_band)
    write(rows, record.GAIN, bands, n_bands, gain)

    passed, _, _, stop_band, leakage = draw_band_limit(choices, strength * band_limits, centers, has_bins)
    write(rows, record.PASSED, bands, n_bands, passed + (1 - passed) * stop_band)
    write(rows, record.LEAKAGE, bands, n_bands, (1 - passed) * leakage / tl.maximum(emphasis, LEAST_EMPHASIS))

    steady, _ = draw_steady_noise(
        choices, least_fall, most_fall, color + item * color_knots, color_knots, places, is_band
    )
    patches = _draw(choices, _PATCHES, 0.0, 1.0)
    ratio = _happens(choices, _HAS_NOISE, strength * noise) * from_decibels(-_draw(choices, _SNR, least_snr, most_snr))
    talking = _happens(choices, _HAS_BABBLE, babble) * _draw(choices, _BABBLE, _LEAST_BABBLE, _MOST_BABBLE)
    write(rows, record.STEADY_DB, bands, n_bands, steady)
    write(rows, record.SWELL_DB, bands, n_bands, _draw(choices, _SWELL, 0.0, swell_db))
    write(rows, record.PATCHES_DB, bands, n_bands, patch_db * patches * patches)
    write(rows, record.NOISE_RATIO, bands, n_bands, ratio)
    write(rows, record.BABBLE_SHARE, bands, n_bands, talking)
    write(rows, record.RECORDED_RATIO, bands, n_bands, 0 * ratio)
