"""Launches the fused operation."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...settings import ROOT, Operands, Settings, check_settings, count_frames, empty_frames
from ...specs.fused import Fused
from . import native

_NAMES = Operands._fields[1:]
_TYPES = torch.int64, torch.float32, torch.float32, torch.int64, torch.float32, torch.float32


def _table_shapes(operation: Fused) -> tuple[native.Shape, ...]:
    settings, bands = operation.settings, operation.n_bands or operation.settings.n_bins
    check_settings(settings)
    return (settings.win_length,), (bands, settings.n_bins), (bands, 2), (bands,), (operation.n_features, bands)


def _sizes_and_addresses(operation: Fused, addresses: Sequence[int]) -> tuple[int, ...]:
    if operation.settings.compression >= ROOT and not addresses[3]:
        raise ValueError("A root needs exponents.")
    if bool(operation.n_features) != bool(addresses[4]) or bool(operation.n_bands) != bool(
        addresses[1] and addresses[2]
    ):
        raise ValueError("The operation and its inputs disagree on whether there are filters, or a matrix.")
    bands = operation.n_bands or operation.settings.n_bins
    return bands, operation.n_features or bands, *addresses


def checked_tables(operation: Fused, tables: list[Any]) -> tuple[int, ...]:
    """What the C++ takes for the operands from the window on. Any that is not dense is replaced in the list."""
    return _sizes_and_addresses(operation, native.addresses(tables, _table_shapes(operation), _TYPES[1:], _NAMES[1:]))


def prepared(operation: Fused) -> Callable[..., tuple[Tensor, None]]:
    """A function of the operands that gives the features. Given their gradient too, it runs backward."""
    settings, table_shapes = operation.settings, _table_shapes(operation)

    def launch(
        operands: Sequence[Any], grad: Tensor | None = None, gradients: Any = (0, 0, 0, 0)
    ) -> tuple[Tensor, None]:
        waveform, *tables = operands
        if not waveform.is_cpu:
            raise ValueError(f"The native kernel runs on the CPU, and the input is on {waveform.device}.")
        is_int16, (batch, samples), (item_stride, stride) = (
            waveform.dtype is torch.int16,
            waveform.shape,
            waveform.stride(),
        )
        if not (is_int16 or waveform.dtype is torch.float32) or stride != 1 or waveform.is_neg():
            waveform, item_stride = (waveform if is_int16 else waveform.float()).resolve_neg().contiguous(), samples
        lengths, *addresses = native.addresses(tables, ((batch,), *table_shapes), _TYPES, _NAMES)
        described = _sizes_and_addresses(operation, addresses)
        shape = batch, described[1], count_frames(samples, settings)
        if grad is not None and grad.shape != shape:
            raise ValueError(f"The gradient must have shape {shape}, not {tuple(grad.shape)}.")
        features = empty_frames(tables[1], shape, settings.time_major) if grad is None else grad
        native.kernel.fused(
            settings,
            described,
            (batch, samples, item_stride, shape[2]),
            (waveform.data_ptr(), is_int16, lengths),
            features.data_ptr(),
            gradients,
            grad is not None,
            native.selected,
            torch.get_num_threads(),
        )
        return features, None

    return launch


def backward(operands: Operands, settings: Settings, grad: Tensor, wanted: list[bool]) -> list[Tensor]:
    gradients = operands.empty_gradients(wanted)
    addresses = [each.data_ptr() if each.numel() else 0 for each in gradients]
    prepared(Fused.of(operands, settings))(operands, native.in_order(grad, settings.time_major), addresses)
    return gradients
