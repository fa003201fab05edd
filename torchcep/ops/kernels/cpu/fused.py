"""Launches the fused operation."""

import torch
from torch import Tensor

from ...settings import Operands, Settings, checked_for_kernel
from . import native


def checked(operands: Operands, settings: Settings, has_checked_tables: bool = False) -> Operands:
    if not operands.waveform.is_cpu:
        raise ValueError(f"The native kernel runs on the CPU, and the input is on {operands.waveform.device}.")
    return checked_for_kernel(operands, settings, has_checked_tables)


def tables_of(operands: Operands) -> tuple[int, ...]:
    """The numbers of bands and of features, and the addresses of tables that `checked` returned."""
    _, _, window, weights, spans, exponents, matrix = operands
    return (
        weights.shape[0],
        (weights if matrix is None else matrix).shape[0],
        window.data_ptr(),
        weights.data_ptr(),
        spans.data_ptr(),
        0 if exponents is None else exponents.data_ptr(),
        0 if matrix is None else matrix.data_ptr(),
    )


def _launch(operands: Operands, settings: Settings, features: Tensor, gradients: list[Tensor] | None) -> None:
    waveform, lengths = operands[:2]
    is_int16 = waveform.dtype is torch.int16
    if not (is_int16 or waveform.dtype is torch.float32) or waveform.stride(1) != 1 or waveform.is_neg():
        waveform = (waveform if is_int16 else waveform.float()).resolve_neg().contiguous()
    native.kernel.fused(
        settings,
        tables_of(operands),
        (*waveform.shape, waveform.stride(0), features.shape[2]),
        (waveform.data_ptr(), is_int16, 0 if lengths is None else lengths.data_ptr()),
        features.data_ptr(),
        (0, 0, 0, 0) if gradients is None else [grad.data_ptr() if grad.numel() else 0 for grad in gradients],
        gradients is not None,
        native.selected,
        torch.get_num_threads(),
    )


def forward(operands: Operands, settings: Settings, has_checked_tables: bool = False) -> Tensor:
    operands = checked(operands, settings, has_checked_tables)
    features = operands.empty_features(settings)
    _launch(operands, settings, features, None)
    return features


def backward(operands: Operands, settings: Settings, grad: Tensor, wanted: list[bool]) -> list[Tensor]:
    operands = checked(operands, settings)
    gradients = operands.empty_gradients(wanted)
    _launch(operands, settings, native.in_order(grad, settings.time_major), gradients)
    return gradients
