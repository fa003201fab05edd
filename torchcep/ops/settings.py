"""The fixed quantities of the fused operation, and its tensors."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

# The values match cpu/job.h.
ZEROS, REFLECT, SYMMETRIC = range(3)
NONE, LOG, ROOT, BOX_COX = range(4)

Count = TypeVar("Count", int, Tensor)


class Settings(NamedTuple):
    """Frame t starts at sample ``t * hop_length - left``, and n > 0 samples give ``(n + extra) // hop_length`` frames.

    `padding` says what lies beyond an item's ends: zeros, or its mirror image without or with the end sample.
    """

    win_length: int
    hop_length: int
    n_fft: int
    left: int
    extra: int
    padding: int
    remove_dc: bool
    compression: int
    preemphasis: float
    power: float
    floor: float

    @property
    def n_bins(self) -> int:
        return self.n_fft // 2 + 1


def count_frames(samples: Count, settings: Settings) -> Count:
    if isinstance(samples, Tensor):
        return (samples + settings.extra).clamp_min(0) // settings.hop_length * (samples > 0)
    frames = (samples + settings.extra) // settings.hop_length
    if torch.compiler.is_exporting():
        # A branch would fix the exported length; front-ends pad their input so that there are frames.
        return frames
    return frames if frames > 0 and samples > 0 else 0


class Operands(NamedTuple):
    """The tensors of the operation. Filter i has weight only in the bins ``spans[i, 0] <= k < spans[i, 1]``."""

    waveform: Tensor  # (batch, samples)
    lengths: Tensor | None  # (batch,)
    window: Tensor  # (win_length,)
    weights: Tensor  # (bands, bins)
    spans: Tensor  # (bands, 2)
    exponents: Tensor | None  # (bands,)
    matrix: Tensor | None  # (features, bands)

    def output_shape(self, settings: Settings) -> tuple[int, int, int]:
        batch, samples = self.waveform.shape
        rows = self.weights if self.matrix is None else self.matrix
        return batch, rows.shape[0], count_frames(samples, settings)

    def differentiable(self) -> tuple[Tensor, Tensor, Tensor | None, Tensor | None]:
        return self.waveform, self.weights, self.exponents, self.matrix

    def promoted(self) -> "Operands":
        """With float64 tables, if the waveform is float64."""
        if self.waveform.dtype is not torch.float64:
            return self
        return Operands._make(part.double() if part is not None and part.is_floating_point() else part for part in self)

    def empty_gradients(self, wanted: list[bool]) -> list[Tensor]:
        """Room in float32 for each wanted gradient, and a tensor of no size for each other."""
        return [
            self.window.new_empty(tensor.shape if want and tensor is not None else 0)
            for tensor, want in zip(self.differentiable(), wanted, strict=True)
        ]


def _dense(name: str, tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    if tensor.shape != shape or tensor.dtype is not dtype or tensor.device != device:
        raise ValueError(
            f"{name} must be {dtype} of shape {shape} on {device}, "
            f"not {tensor.dtype} of shape {tuple(tensor.shape)} on {tensor.device}."
        )
    return tensor.contiguous()


def check_settings(settings: Settings) -> None:
    win_length, hop_length, n_fft, left, extra, padding, _, compression, _, power, floor = settings
    if not (
        0 < win_length <= n_fft
        and 0 < hop_length < 2**31
        and -(2**31) < left <= n_fft
        and -(2**31) < extra <= hop_length + n_fft
        and ZEROS <= padding <= SYMMETRIC
        and NONE <= compression <= BOX_COX
        and power > 0
        and floor > 1e-37
    ):
        raise ValueError(f"These settings are impossible: {settings}.")


def checked_for_kernel(operands: Operands, settings: Settings) -> Operands:
    """The operands, dense, once every size that a kernel will trust is known to be right."""
    check_settings(settings)
    waveform, lengths, window, weights, spans, exponents, matrix = operands
    if waveform.ndim != 2 or weights.ndim != 2 or (matrix is not None and matrix.ndim != 2):
        raise ValueError("The waveform, the weights and the matrix must each have two dimensions.")
    if settings.compression >= ROOT and exponents is None:
        raise ValueError("A root needs exponents.")
    device, bands = waveform.device, weights.shape[0]
    return Operands(
        waveform,
        None if lengths is None else _dense("lengths", lengths, waveform.shape[:1], torch.int64, device),
        _dense("window", window, (settings.win_length,), torch.float32, device),
        _dense("weights", weights, (bands, settings.n_bins), torch.float32, device),
        _dense("spans", spans, (bands, 2), torch.int64, device),
        None if exponents is None else _dense("exponents", exponents, (bands,), torch.float32, device),
        None if matrix is None else _dense("matrix", matrix, (matrix.shape[0], bands), torch.float32, device),
    )
