"""The operations on whole signals: resampling, complex spectra and their inverse, and the STFT loss's sums."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..reference.framing import cut_frames
from ..reference.resampling import FilterShape, resampled
from ..settings import Settings, count_frames


class Resampling(NamedTuple):
    """An `Operation` on ``(batch, samples)``, the lengths or None, and the filter's table."""

    shape: FilterShape

    def reference(self, signal: Tensor, lengths: Tensor | None, table: Tensor) -> tuple[Tensor, None]:
        return resampled(signal, lengths, table, self.shape), None

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        return first.new_empty(first.shape[0], self.shape.outputs_of(first.shape[1])), first.new_empty(0)

    def learnable_tables(self) -> list[int]:
        return []


class Stft(NamedTuple):
    """An `Operation` on ``(batch, samples)`` and a window of `n_fft`. It gives ``(batch, frames, bins, 2)``."""

    settings: Settings

    def reference(self, signal: Tensor, window: Tensor) -> tuple[Tensor, None]:
        return torch.view_as_real(torch.fft.rfft(cut_frames(signal, None, self.settings) * window)), None

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        frames = count_frames(first.shape[1], self.settings)
        return first.new_empty(first.shape[0], frames, self.settings.n_bins, 2), first.new_empty(0)

    def learnable_tables(self) -> list[int]:
        return []


class OverlapAdd(NamedTuple):
    """An `Operation` on such spectra and a window: the sum of the windowed inverse DFTs, each at its frame's place."""

    settings: Settings

    def samples_of(self, frames: int) -> int:
        return (frames - 1) * self.settings.hop_length + self.settings.n_fft

    def reference(self, spectra: Tensor, window: Tensor) -> tuple[Tensor, None]:
        n_fft, hop_length = self.settings.n_fft, self.settings.hop_length
        frames = torch.fft.irfft(torch.complex(*spectra.unbind(-1)), n_fft) * window
        size = 1, self.samples_of(spectra.shape[1])
        return torch.nn.functional.fold(frames.mT, size, (1, n_fft), stride=(1, hop_length)).flatten(1), None

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        return first.new_empty(first.shape[0], self.samples_of(first.shape[1])), first.new_empty(0)

    def learnable_tables(self) -> list[int]:
        return []


class SpectralDistances(NamedTuple):
    """An `Operation` on two power spectra of one shape. With x and y the roots of those, raised to `floor` first, it
    gives the sums of ``(x - y) ** 2``, of ``y ** 2`` and of ``|log x - log y|``."""

    floor: float

    def reference(self, estimate: Tensor, target: Tensor) -> tuple[Tensor, None]:
        x, y = estimate.clamp_min(self.floor).sqrt(), target.clamp_min(self.floor).sqrt()
        return torch.stack([(x - y).square().sum(), y.square().sum(), (x.log() - y.log()).abs().sum()]), None

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        return first.new_empty(3), first.new_empty(0)

    def learnable_tables(self) -> list[int]:
        return [1]


SignalOperation = Resampling | Stft | OverlapAdd | SpectralDistances
