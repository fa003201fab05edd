"""Launches resampling, complex spectra and their inverse, and the STFT loss's sums."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...reference.resampling import FilterShape, transposed
from ...settings import Settings, check_settings, count_frames
from ...specs.signals import OverlapAdd, Resampling, SignalOperation, SpectralDistances, Stft
from . import native


def forward(operation: SignalOperation, inputs: Sequence[Any]) -> tuple[Tensor, None]:
    first = inputs[0]
    if isinstance(operation, Resampling):
        shape, (_, lengths, table) = operation.shape, inputs
        counts = None if lengths is None else shape.outputs_of(lengths)
        return resample(first, table, shape, 0, shape.outputs_of(first.shape[1]), lengths, counts), None
    result, _ = operation.empty_results(first)
    if isinstance(operation, SpectralDistances):
        _distances(operation, [*inputs, result])
    else:
        _transform(operation, first, inputs[1], result)
    return result, None


def backward(
    operation: SignalOperation, inputs: Sequence[Any], grad: Tensor, wants_tables: bool
) -> tuple[Tensor, Tensor]:
    first = inputs[0]
    tables = first.new_empty(first.numel() if wants_tables else 0)
    if isinstance(operation, Resampling):
        shape, (_, lengths, table) = operation.shape, inputs
        transpose, table = transposed(shape, table)
        counts = None if lengths is None else shape.outputs_of(lengths)
        return resample(grad, table, transpose, 0, first.shape[1], counts, lengths), tables
    result = first.new_empty(first.shape)
    if isinstance(operation, SpectralDistances):
        _distances(operation, [*inputs, grad], result.data_ptr(), tables.data_ptr() if wants_tables else 0)
    else:
        _transform(operation, grad, inputs[1], result)
    return result, tables


def resample(
    signal: Tensor,
    table: Tensor,
    shape: FilterShape,
    start: int,
    count: int,
    lengths: Tensor | None = None,
    counts: Tensor | None = None,
) -> Tensor:
    """As `reference.resampling.stretch`. Each item may have its own `lengths` of samples, and `counts` of outputs."""
    (batch, samples), tensors = signal.shape, [table, lengths, counts]
    if not signal.is_cpu or signal.dtype is not torch.float32 or signal.stride(1) != 1 or signal.is_neg():
        (signal,) = native.checked_floats([signal], [signal.shape])
    shapes, types = ((shape.phases + 1, shape.taps), (batch,), (batch,)), (torch.float32, torch.int64, torch.int64)
    addresses, result = native.addresses(tensors, shapes, types), signal.new_empty(batch, count)
    sizes, threads = (batch, samples, signal.stride(0)), torch.get_num_threads()
    native.kernel.resample(
        shape, addresses, signal.data_ptr(), sizes, start, count, result.data_ptr(), native.selected, threads
    )
    return result


def _transform(operation: Stft | OverlapAdd, given: Tensor, window: Tensor, result: Tensor) -> None:
    """From a signal to spectra, or by the adjoint from spectra to a signal."""
    settings: Settings = operation.settings
    check_settings(settings)
    is_adjoint = given.ndim == 4
    tensors = [result, window, given] if is_adjoint else [given, window, result]
    batch, samples = tensors[0].shape
    frames = count_frames(samples, settings)
    addresses = native.addresses(
        tensors, ((batch, samples), (settings.win_length,), (batch, frames, settings.n_bins, 2))
    )
    # In an inverse DFT, each inner bin also stands for its mirror image.
    weights = (1.0, 1.0) if isinstance(operation, Stft) else (1 / settings.n_fft, 2 / settings.n_fft)
    sizes, threads = (batch, samples, frames), torch.get_num_threads()
    native.kernel.spectra(settings, weights, sizes, addresses, is_adjoint, native.selected, threads)


def _distances(operation: SpectralDistances, tensors: list[Tensor], of_estimate: int = 0, of_target: int = 0) -> None:
    shape, threads = tensors[0].shape, torch.get_num_threads()
    addresses = native.addresses(tensors, (shape, shape, (3,)))
    native.kernel.spectral_distances(
        addresses, shape.numel(), operation.floor, of_estimate, of_target, native.selected, threads
    )
