"""The fused operation in plain PyTorch. This is the definition that the kernels are tested against."""

import torch
from torch import Tensor

from ..runtime.modes import is_recording_for_elsewhere
from ..runtime.products import exported_product, product
from ..settings import LOG, NONE, ROOT, Operands, Settings, as_floats, count_frames
from . import real_dft
from .framing import cut_frames, shape_frames, shaped_columns


def fused(operands: Operands, settings: Settings) -> Tensor:
    waveform, lengths, window, weights, spans, exponents, matrix = operands
    shape = operands.output_shape(settings)
    if not is_recording_for_elsewhere() and (shape[0] == 0 or shape[2] == 0):
        # An empty sum keeps the result in the graph, so that backward gives zeros.
        nothing = sum(
            tensor[..., :0].sum() for tensor in (waveform, window, weights, exponents, matrix) if tensor is not None
        )
        return window.new_zeros(shape) + nothing
    samples = as_floats(waveform).to(window.dtype)
    if weights is not None:
        bins = torch.arange(settings.n_bins, device=weights.device)
        weights = torch.where((bins >= spans[:, :1]) & (bins < spans[:, 1:]), weights, 0)
    if is_recording_for_elsewhere():
        squared, weights = real_dft.squared_spectrum(
            shaped_columns(samples, lengths, window, settings), weights, settings
        )
        spectrum = _raised(squared, settings)
    else:
        spectrum = power_spectrum(shape_frames(cut_frames(samples, lengths, settings), window, settings), settings).mT
    features = spectrum if weights is None else _times_frames(weights, spectrum)
    if settings.compression != NONE:
        features = compress(
            features, settings.compression, settings.floor, exponents, settings.energy_epsilon, settings.scale
        )
    if matrix is not None:
        # Unlike the filters' terms, these cancel.
        features = (exported_product if is_recording_for_elsewhere() else _times_frames)(matrix, features)
    if lengths is not None:
        frame_counts = count_frames(lengths.clamp(0, waveform.shape[1]), settings)
        features = torch.where(torch.arange(shape[2], device=lengths.device) < frame_counts[:, None, None], features, 0)
    return features.contiguous()


def _times_frames(matrix: Tensor, values: Tensor) -> Tensor:
    """``matrix @ values``. Eager mode transposes both, so that the whole batch is one product.

    An export keeps the matrix on the left, since dynamic quantisers round a constant right factor.
    """
    return product(matrix, values) if is_recording_for_elsewhere() else product(values.mT, matrix.mT).mT


def power_spectrum(frames: Tensor, settings: Settings) -> Tensor:
    real, imaginary = torch.view_as_real(torch.fft.rfft(frames, settings.n_fft)).unbind(-1)
    return _raised(real * real + imaginary * imaginary, settings)


def _raised(squared: Tensor, settings: Settings) -> Tensor:
    if settings.spectrum_epsilon:
        squared = squared + settings.spectrum_epsilon
    if settings.power == 2:
        return squared
    # Empty bins give 0 and no gradient, where a root's slope is infinite.
    empty = squared <= torch.finfo(squared.dtype).tiny
    return torch.where(empty, 0, torch.where(empty, 1, squared) ** (settings.power / 2))


def compress(
    energies: Tensor, compression: int, floor: float, exponents: Tensor | None, epsilon: float, scale: float
) -> Tensor:
    """The log or a root of ``(..., bands, frames)``."""
    values = (energies + epsilon if epsilon else energies).clamp_min(floor).log()
    if compression != LOG:
        if exponents is None:
            raise ValueError("A root needs exponents.")
        scaled = values * exponents[:, None]
        values = scaled.exp() if compression == ROOT else values * _relative_growth(scaled)
    return values if scale == 1 else scale * values


def _relative_growth(u: Tensor) -> Tensor:
    """``(e ** u - 1) / u``. Near zero its derivative cancels, even with expm1, so a series stands in."""
    near_zero = u.abs() < 0.25
    series = torch.ones_like(u)
    for order in range(11, 1, -1):
        series = 1 + series * u / order
    far = torch.where(near_zero, 1, u)
    return torch.where(near_zero, series, (far.exp() - 1) / far)
