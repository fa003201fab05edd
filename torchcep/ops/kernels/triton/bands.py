"""Kernels from the complex spectrum to features, and their gradients. No power spectrogram is ever stored."""

import triton
import triton.language as tl

from .arithmetic import compress
from .common import kernel, program_range
from .pieces import TINY, load_power, load_span, place_rows, raise_power


@triton.jit
def _band_energy(
    spectrum: tl.tensor, weights: tl.tensor, spans: tl.tensor, band: tl.tensor, rows: tl.tensor, real: tl.tensor,
    n_bins: tl.tensor, power: tl.tensor, epsilon: tl.tensor,
    POWER: tl.constexpr, ROWS: tl.constexpr, BINS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    first, last = load_span(spans, band, n_bins)
    products = tl.zeros((ROWS, BINS), tl.float32)
    for block in range(first, last, BINS):
        bins = block + tl.arange(0, BINS)[None, :]
        powers = load_power(
            spectrum, rows[:, None] * n_bins + bins, real[:, None] & (bins < last), power, epsilon, POWER
        )
        products += powers * tl.load(weights + band * n_bins + bins, bins < last, 0.0)
    return tl.sum(products, 1)


@kernel
def features_from_spectrum(
    spectrum: tl.tensor, weights: tl.tensor, spans: tl.tensor, exponents: tl.tensor, matrix: tl.tensor, out: tl.tensor,
    lengths: tl.tensor, n_rows: tl.int64, first_item: tl.int64, first_frame: tl.int64, piece_frames: tl.int64,
    hop_length: tl.int64, count_offset: tl.int64, samples: tl.int64,
    item_stride: tl.int64, feature_stride: tl.int64, frame_stride: tl.int64,
    n_bins: tl.int64, n_bands: tl.int32, n_features: tl.int32, power: tl.float32, floor: tl.float32,
    spectrum_epsilon: tl.float32, energy_epsilon: tl.float32, scale: tl.float32,
    HAS_LENGTHS: tl.constexpr, POWER: tl.constexpr, COMPRESSION: tl.constexpr, HAS_MATRIX: tl.constexpr,
    ROWS: tl.constexpr, BINS: tl.constexpr, FEATURES: tl.constexpr,
) -> None:  # fmt: skip
    """Writes ``(batch, features, frames)``. The grid's second axis runs over blocks of features."""
    rows = program_range(0, ROWS)
    items, frames, _, real = place_rows(
        rows, lengths, n_rows, first_item, first_frame, piece_frames, hop_length, count_offset, samples, HAS_LENGTHS
    )
    out += items * item_stride + frames * frame_stride
    if HAS_MATRIX:
        features = program_range(1, FEATURES)[:, None]
        # Sums of outer products are full float32 on every device, which tl.dot is not by default.
        total = tl.zeros((FEATURES, ROWS), tl.float32)
        for band in range(n_bands):
            energy = _band_energy(
                spectrum, weights, spans, band, rows, real, n_bins, power, spectrum_epsilon, POWER, ROWS, BINS
            )
            value = compress(energy, floor, energy_epsilon, scale, exponents + band, COMPRESSION)[0]
            total += tl.load(matrix + features * n_bands + band, features < n_features, 0.0) * value[None, :]
        mask = (features < n_features) & (rows < n_rows)[None, :]
        tl.store(out[None, :] + features * feature_stride, tl.where(real[None, :], total, 0.0), mask)
    else:
        for band in range(tl.program_id(1) * FEATURES, tl.minimum((tl.program_id(1) + 1) * FEATURES, n_bands)):
            energy = _band_energy(
                spectrum, weights, spans, band, rows, real, n_bins, power, spectrum_epsilon, POWER, ROWS, BINS
            )
            value = compress(energy, floor, energy_epsilon, scale, exponents + band, COMPRESSION)[0]
            tl.store(out + band * feature_stride, tl.where(real, value, 0.0), rows < n_rows)


@kernel
def energy_gradient(
    spectrum: tl.tensor, weights: tl.tensor, spans: tl.tensor, exponents: tl.tensor, matrix: tl.tensor, grad: tl.tensor,
    grad_energy: tl.tensor, exponent_sums: tl.tensor, matrix_sums: tl.tensor,
    lengths: tl.tensor, n_rows: tl.int64, first_item: tl.int64, first_frame: tl.int64, piece_frames: tl.int64,
    hop_length: tl.int64, count_offset: tl.int64, samples: tl.int64,
    item_stride: tl.int64, feature_stride: tl.int64, frame_stride: tl.int64,
    n_bins: tl.int64, n_bands: tl.int32, n_features: tl.int32, power: tl.float32, floor: tl.float32,
    spectrum_epsilon: tl.float32, energy_epsilon: tl.float32, scale: tl.float32,
    HAS_LENGTHS: tl.constexpr, POWER: tl.constexpr, COMPRESSION: tl.constexpr, HAS_MATRIX: tl.constexpr,
    WANTS_ENERGY: tl.constexpr, WANTS_EXPONENTS: tl.constexpr, WANTS_MATRIX: tl.constexpr,
    ROWS: tl.constexpr, BINS: tl.constexpr, FEATURES: tl.constexpr,
) -> None:  # fmt: skip
    """Recomputes each band. Writes ``(bands, rows)``, and each program's sums for the exponents and the matrix."""
    rows, program = program_range(0, ROWS), tl.program_id(0).to(tl.int64)
    items, frames, _, real = place_rows(
        rows, lengths, n_rows, first_item, first_frame, piece_frames, hop_length, count_offset, samples, HAS_LENGTHS
    )
    grad += items * item_stride + frames * frame_stride
    for band in range(n_bands):
        energy = _band_energy(
            spectrum, weights, spans, band, rows, real, n_bins, power, spectrum_epsilon, POWER, ROWS, BINS
        )
        value, slope, by_exponent = compress(energy, floor, energy_epsilon, scale, exponents + band, COMPRESSION)
        if HAS_MATRIX:
            grad_value = tl.zeros((ROWS,), tl.float32)
            for block in range(0, n_features, FEATURES):
                features = block + tl.arange(0, FEATURES)
                exists = features < n_features
                incoming = tl.load(
                    grad[None, :] + features[:, None] * feature_stride, exists[:, None] & real[None, :], 0.0
                )
                grad_value += tl.sum(tl.load(matrix + features * n_bands + band, exists, 0.0)[:, None] * incoming, 0)
                if WANTS_MATRIX:
                    places = (program * n_features + features) * n_bands + band
                    tl.store(matrix_sums + places, tl.sum(incoming * value[None, :], 1), exists)
        else:
            grad_value = tl.load(grad + band * feature_stride, real, 0.0)
        if WANTS_EXPONENTS:
            tl.store(exponent_sums + program * n_bands + band, tl.sum(grad_value * by_exponent))
        if WANTS_ENERGY:
            tl.store(grad_energy + band * n_rows + rows, grad_value * slope, rows < n_rows)


@kernel
def weight_gradient(
    spectrum: tl.tensor, grad_energy: tl.tensor, spans: tl.tensor, sums: tl.tensor, n_rows: tl.int64, n_bins: tl.int64,
    power: tl.float32, epsilon: tl.float32, POWER: tl.constexpr, ROWS: tl.constexpr, BINS: tl.constexpr,
) -> None:  # fmt: skip
    """Writes ``(shares, bands, bins)``, over a grid of bands and shares of the rows."""
    band, share = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64)
    first, last = load_span(spans, band, n_bins)
    sums += (share * tl.num_programs(0) + band) * n_bins
    for block in range(0, n_bins, ROWS * BINS):
        every = block + tl.arange(0, ROWS * BINS)
        tl.store(sums + every, 0.0, (every < n_bins) & ((every < first) | (every >= last)))
    for block in range(first, last, BINS):
        bins = block + tl.arange(0, BINS)
        products = tl.zeros((ROWS, BINS), tl.float32)
        for first_row in range(share * ROWS, n_rows, tl.num_programs(1).to(tl.int64) * ROWS):
            rows = first_row + tl.arange(0, ROWS)[:, None]
            powers = load_power(
                spectrum,
                rows * n_bins + bins[None, :],
                (rows < n_rows) & (bins < last)[None, :],
                power,
                epsilon,
                POWER,
            )
            products += powers * tl.load(grad_energy + band * n_rows + rows, rows < n_rows, 0.0)
        tl.store(sums + bins, tl.sum(products, 0), bins < last)


@kernel
def spectrum_gradient(
    spectrum: tl.tensor, grad_energy: tl.tensor, weights: tl.tensor, spans: tl.tensor, n_rows: tl.int64,
    n_bins: tl.int64, n_bands: tl.int32, n_fft: tl.int32, power: tl.float32, epsilon: tl.float32,
    POWER: tl.constexpr, ROWS: tl.constexpr, BINS: tl.constexpr,
) -> None:  # fmt: skip
    """Replaces the spectrum by what an unscaled inverse real FFT turns into the frames' gradient."""
    rows, bins, lowest = program_range(0, ROWS)[:, None], program_range(1, BINS)[None, :], tl.program_id(1) * BINS
    grad = tl.zeros((ROWS, BINS), tl.float32)
    for band in range(n_bands):
        first, last = load_span(spans, band, n_bins)
        if (first < lowest + BINS) & (last > lowest):
            weight = tl.load(weights + band * n_bins + bins, (bins >= first) & (bins < last), 0.0)
            grad += weight * tl.load(grad_energy + band * n_rows + rows, rows < n_rows, 0.0)
    places, mask = spectrum + 2 * (rows * n_bins + bins), (rows < n_rows) & (bins < n_bins)
    real, imaginary = tl.load(places, mask, 0.0), tl.load(places + 1, mask, 0.0)
    if POWER != 2:
        squared = real * real + imaginary * imaginary + epsilon
        grad *= 0.5 * power * raise_power(squared, power, POWER) / tl.where(squared <= TINY, 1.0, squared)
    # The inverse counts the inner bins twice, which is the square's factor of two; the outer ones need it here.
    grad *= tl.where((bins == 0) | (2 * bins == n_fft), 2.0, 1.0)
    tl.store(places, grad * real, mask)
    tl.store(places + 1, grad * imaginary, mask)
