"""The GPU kernels take addresses, so every size that they will trust is checked first."""

import functools
from collections.abc import Sequence
from typing import Any

import torch

from ..settings import BOX_COX, NONE, ROOT, SYMMETRIC, ZEROS, Operands
from ..specs.fused import Fused
from ..specs.operation import Shape

# An input's name, type and shape.
Expected = tuple[str, torch.dtype, Shape]


def dense_inputs(inputs: Sequence[Any], expected: Sequence[Expected], device: torch.device) -> list[Any]:
    """Contiguous, once each is known to have the expected type and shape. None stays None."""
    dense = []
    for tensor, (name, dtype, shape) in zip(inputs, expected, strict=True):
        if tensor is not None:
            if tensor.dtype is not dtype or tensor.shape != shape or tensor.device != device:
                raise ValueError(
                    f"{name} must be {dtype} of shape {shape} on {device}, "
                    f"not {tensor.dtype} of shape {tuple(tensor.shape)} on {tensor.device}."
                )
            if not tensor.is_contiguous() or tensor.is_neg():
                tensor = tensor.resolve_neg().contiguous()
        dense.append(tensor)
    return dense


def dense_operands(operation: Fused, inputs: Sequence[Any]) -> list[Any]:
    """The waveform stays as it is, since the kernels take its strides."""
    waveform, _, window, weights, spans, exponents, matrix = inputs
    if window is None or weights is None or spans is None or (matrix is None) != (operation.n_features == 0):
        raise ValueError("The operation and its inputs disagree on which tables there are.")
    if exponents is None and operation.settings.compression >= ROOT:
        raise ValueError("A root needs exponents.")
    if waveform.dtype is not operation.sample_type:
        raise ValueError(f"The waveform must be {operation.sample_type}, not {waveform.dtype}.")
    batch, _ = waveform.shape
    return [waveform, *dense_inputs(inputs[1:], _expected(operation, batch), waveform.device)]


@functools.lru_cache(maxsize=256)
def _expected(operation: Fused, batch: int) -> list[Expected]:
    settings, bands = operation.settings, operation.n_bands
    if not (
        0 < settings.win_length <= settings.n_fft
        and 0 < settings.hop_length < 2**31
        and -(2**31) < settings.left_padding <= settings.n_fft
        and -(2**31) < settings.count_offset <= settings.hop_length + settings.n_fft
        and ZEROS <= settings.padding <= SYMMETRIC
        and NONE <= settings.compression <= BOX_COX
        and settings.power > 0
        and settings.floor > 1e-37
        and min(settings.spectrum_epsilon, settings.energy_epsilon) >= 0
        and not (settings.signal_preemphasis and settings.remove_dc)
    ):
        raise ValueError(f"These settings are impossible: {settings}.")
    shapes = (
        (batch,),
        (settings.win_length,),
        (bands, settings.n_bins),
        (bands, 2),
        (bands,),
        (operation.n_features, bands),
    )
    named = zip(Operands._fields[1:], shapes, strict=True)
    return [(name, torch.int64 if name in ("lengths", "spans") else torch.float32, shape) for name, shape in named]
