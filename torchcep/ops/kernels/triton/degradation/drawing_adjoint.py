"""From the gradient of the items' conditions to that of the bank's weights, for learned edges."""

import triton
import triton.language as tl

from ..arithmetic import at_least, log1p
from ..common import constant, kernel
from . import drawing, record
from .drawing import LEAST_EMPHASIS, N_CHOICES, UNITS_PER_NEPER
from .record import LEAST_POWER, raised, read, write

# For each item and band: the gradients of the band's response; then the two bands that the warp reads, and what their
# centres get from this one.
N_ROWS = 8
_CENTER, _WIDTH, _WHITE, _EMPHASIS, _BELOW, _ABOVE, _TO_BELOW, _TO_ABOVE, _N_ROWS = map(constant, range(N_ROWS + 1))
_AT_ONCE = constant(128)


@kernel
def undraw_conditions(
    weights: tl.tensor, n_bands: tl.int32, n_fft: tl.int32, preemphasis: tl.float32, power: tl.float32,
    window: tl.tensor, win_length: tl.int32, sample_rate: tl.float32, hop_seconds: tl.float32,
    choices: tl.tensor, channel: tl.tensor, channel_knots: tl.int32, color: tl.tensor, color_knots: tl.int32,
    strengths: tl.tensor, noise: tl.float32, least_snr: tl.float32, most_snr: tl.float32, babble: tl.float32,
    rooms: tl.float32, least_rt60: tl.float32, most_rt60: tl.float32, channels: tl.float32, band_limits: tl.float32,
    warp: tl.float32, least_direct: tl.float32, most_direct: tl.float32, least_fall: tl.float32, most_fall: tl.float32,
    swell_db: tl.float32, patch_db: tl.float32, grad: tl.tensor, rows: tl.tensor, grad_choices: tl.tensor,
    BANDS: tl.constexpr, COLUMNS: tl.constexpr, SQUARE: tl.constexpr,
) -> None:  # fmt: skip
    item, bands, strength = tl.program_id(0).to(tl.int64), tl.arange(0, BANDS), tl.load(strengths)
    grad, rows = grad + item * record.N_CONDITIONS * n_bands, rows + item * _N_ROWS * n_bands
    choices, is_band = choices + item * N_CHOICES, bands < n_bands
    tl.store(grad_choices + item * N_CHOICES + bands, 0.0, bands < N_CHOICES)
    centers, widths, white, emphasis = drawing.band_response(
        weights, n_bands, n_fft, preemphasis, power, SQUARE, BANDS, COLUMNS
    )
    centers, has_bins = centers * (sample_rate / n_fft), white > 0
    scaled = raised(white / tl.maximum(tl.max(white), LEAST_POWER), 2 / power, SQUARE)
    white_slope = tl.where(has_bins, 2 / power * scaled / tl.where(has_bins, white, 1.0), 0.0)
    write(rows, _WHITE, bands, n_bands, read(grad, record.WHITE, bands, n_bands) * white_slope)

    total = tl.maximum(tl.sum(tl.where(has_bins, widths, 0.0)), 1.0)
    shares, by_leaking = tl.where(has_bins, widths, 0.0) / total, read(grad, record.LEAKING_SHARES, bands, n_bands)
    by_shares = read(grad, record.BAND_SHARES, bands, n_bands) + by_leaking * emphasis
    by_widths = tl.where(has_bins, (by_shares - tl.sum(by_shares * shares)) / total, 0.0)
    linked = widths / drawing.linked_bins(window, win_length, n_fft)
    spread_slope = -0.5 / tl.sqrt(tl.sqrt(1 + linked * linked)) * linked * linked / ((1 + linked * linked) * widths)
    write(rows, _WIDTH, bands, n_bands, by_widths + read(grad, record.SPREAD, bands, n_bands) * spread_slope)

    passed, by_log, by_middle, stop_band, leakage = drawing.draw_band_limit(
        choices, strength * band_limits, centers, has_bins
    )
    floored = tl.maximum(emphasis, LEAST_EMPHASIS)
    by_stopped = read(grad, record.LEAKAGE, bands, n_bands) * leakage / floored
    by_emphasis = tl.where(emphasis < LEAST_EMPHASIS, 0.0, -by_stopped * (1 - passed) / floored)
    write(rows, _EMPHASIS, bands, n_bands, by_emphasis + by_leaking * shares)
    by_passed = read(grad, record.PASSED, bands, n_bands) * (1 - stop_band) - by_stopped
    through_middle = tl.sum(by_passed * by_middle) / tl.maximum(tl.sum(tl.where(has_bins, 1.0, 0.0)), 1.0)
    by_logs = by_passed * by_log + tl.where(has_bins, through_middle, 0.0)
    by_centers = tl.where(centers < 1, 0.0, by_logs / tl.maximum(centers, 1.0))

    places = UNITS_PER_NEPER * log1p(centers / 700)
    channel, color = channel + item * channel_knots, color + item * color_knots
    _, gain_slope = drawing.draw_channel(choices, strength * channels, channel, channel_knots, places, is_band)
    _, steady_slope = drawing.draw_steady_noise(choices, least_fall, most_fall, color, color_knots, places, is_band)
    by_places = read(grad, record.PLACES, bands, n_bands) + read(grad, record.GAIN, bands, n_bands) * gain_slope
    by_places += read(grad, record.STEADY_DB, bands, n_bands) * steady_slope
    by_centers += by_places * UNITS_PER_NEPER / (700 + centers)

    stretch = drawing.draw_stretch(choices, strength * warp)
    below, above, along, along_slope = drawing.warped(centers, has_bins, stretch, sample_rate, n_bands)
    by_wanted = read(grad, record.ALONG, bands, n_bands) * along_slope
    write(rows, _CENTER, bands, n_bands, by_centers + by_wanted * stretch)
    write(rows, _BELOW, bands, n_bands, below.to(tl.float32))
    write(rows, _ABOVE, bands, n_bands, above.to(tl.float32))
    write(rows, _TO_BELOW, bands, n_bands, by_wanted * (along - 1))
    write(rows, _TO_ABOVE, bands, n_bands, -by_wanted * along)


@triton.jit
def _sum_over_items(rows: tl.tensor, row: tl.constexpr, n_bands: tl.tensor, batch: tl.tensor) -> tl.tensor:
    total = tl.zeros((_AT_ONCE,), tl.float32)
    for first in range(0, batch, _AT_ONCE):
        items = first + tl.arange(0, _AT_ONCE).to(tl.int64)
        total += tl.load(rows + (items * _N_ROWS + row) * n_bands, items < batch, 0.0)
    return tl.sum(total)


@kernel
def return_to_weights(
    weights: tl.tensor, n_bands: tl.int32, n_fft: tl.int32, preemphasis: tl.float32, power: tl.float32,
    sample_rate: tl.float32, rows: tl.tensor, batch: tl.int32, grad_weights: tl.tensor, SQUARE: tl.constexpr,
) -> None:  # fmt: skip
    """A program takes a band. There are no more bands than `_AT_ONCE`."""
    band, lanes, n_bins = tl.program_id(0), tl.arange(0, _AT_ONCE), n_fft // 2 + 1
    from_warps = tl.zeros((_AT_ONCE,), tl.float32)
    for item in range(batch):
        own = rows + item * (_N_ROWS * n_bands).to(tl.int64)
        from_warps += tl.where(read(own, _BELOW, lanes, n_bands) == band, read(own, _TO_BELOW, lanes, n_bands), 0.0)
        from_warps += tl.where(read(own, _ABOVE, lanes, n_bands) == band, read(own, _TO_ABOVE, lanes, n_bands), 0.0)
    by_center = (tl.sum(from_warps) + _sum_over_items(rows + band, _CENTER, n_bands, batch)) * (sample_rate / n_fft)
    by_width = _sum_over_items(rows + band, _WIDTH, n_bands, batch)
    by_white = _sum_over_items(rows + band, _WHITE, n_bands, batch)
    by_emphasis = _sum_over_items(rows + band, _EMPHASIS, n_bands, batch)

    weights, grad_weights = weights + band * n_bins, grad_weights + band * n_bins
    totals = tl.zeros((_AT_ONCE,), tl.float32)
    squares, moments, emphases = totals, totals, totals
    for first in range(0, n_bins, _AT_ONCE):
        bins = first + lanes
        weight = at_least(tl.load(weights + bins, bins < n_bins, 0.0), 0.0)
        totals, squares, moments = totals + weight, squares + weight * weight, moments + weight * bins
        emphases += weight * drawing.emphasis_at(bins, n_fft, preemphasis)
    total, square = tl.sum(totals), tl.sum(squares)
    total, square = tl.where(total > 0, total, 1.0), tl.where(square > 0, square, 1.0)
    center, mean_emphasis = tl.sum(moments) / total, tl.sum(emphases) / total
    for first in range(0, n_bins, _AT_ONCE):
        bins = first + lanes
        weight, emphasis = tl.load(weights + bins, bins < n_bins, 0.0), drawing.emphasis_at(bins, n_fft, preemphasis)
        grad = (by_center * (bins - center) + by_emphasis * (emphasis - mean_emphasis)) / total
        grad += by_width * 2 * total / square * (1 - total * weight / square)
        grad += by_white * raised(emphasis, power / 2, SQUARE)
        tl.store(grad_weights + bins, tl.where(weight > 0, grad, 0.0), bins < n_bins)
