"""The fused operation: from samples to frames, their spectra, bands, a log or a root, and a matrix."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..reference import fused as reference
from ..settings import KERNEL_GRADIENTS, ROOT, Operands, Settings, count_frames, empty_frames
from .operation import Uniform


class Fused(NamedTuple):
    """An `Operation` on `Operands`. Its fields are all that decides which compiled kernel runs a call.

    The result is ``(batch, features, frames)``, with zeros past each item's frames.
    """

    settings: Settings
    # The filters, or 0 where each bin is a band.
    n_bands: int
    # The matrix's rows, or 0 with no matrix.
    n_features: int
    sample_type: torch.dtype
    has_lengths: bool

    @classmethod
    def of(cls, operands: Operands, settings: Settings) -> "Fused":
        waveform, lengths, _, weights, _, _, matrix = operands
        n_bands, n_features = 0 if weights is None else weights.shape[0], 0 if matrix is None else matrix.shape[0]
        return cls(settings, n_bands, n_features, waveform.dtype, lengths is not None)

    def why_not_on_a_gpu(self) -> str | None:
        """What neither kind of GPU kernel has."""
        if not self.n_bands:
            return "its kernels need a filterbank"
        return "its kernels do not mirror the first sample" if self.settings.mirrors_first_sample else None

    def reference(self, *inputs: Any) -> tuple[Tensor, None]:
        return reference.fused(Operands(*inputs), self.settings), None

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.n_features or self.n_bands or self.settings.n_bins
        shape = first.shape[0], rows, count_frames(first.shape[1], self.settings)
        extra = first.new_empty(0, dtype=torch.float32)
        return empty_frames(extra, shape, self.settings.time_major), extra

    def learnable_tables(self) -> list[int]:
        return list(KERNEL_GRADIENTS[1:])

    def example(self, uniform: Uniform) -> Operands:
        settings, n_bands = self.settings, self.n_bands
        samples, first = settings.win_length + 2 * settings.hop_length, (uniform(n_bands) * settings.n_bins).long()
        return Operands(
            waveform=(uniform(2, samples) - 0.5).to(self.sample_type),
            lengths=torch.tensor([samples, samples - settings.hop_length]) if self.has_lengths else None,
            window=uniform(settings.win_length) + 0.5,
            weights=uniform(n_bands, settings.n_bins) + 0.5,
            spans=torch.stack([first - 4, first + 5], 1).clamp(0, settings.n_bins),
            exponents=uniform(n_bands) / 2 + 0.01 if settings.compression >= ROOT else None,
            matrix=uniform(self.n_features, n_bands) if self.n_features else None,
        )
