"""The spectrum as exporters record it: from real products, which every runtime has.

Frames are columns, so each constant matrix is a product's left factor. Dynamic quantisers round only right factors.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..runtime.modes import outside_any_mode
from ..settings import Settings


def _split(n_fft: int) -> tuple[int, int]:
    """Two factors of the size, as alike as can be. The first is the larger."""
    columns = max(size for size in range(1, math.isqrt(n_fft) + 1) if n_fft % size == 0)
    return n_fft // columns, columns


def _dft_factors(n_fft: int, used_rows: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Cooley and Tukey's two steps, for samples laid out in rows. Real and imaginary parts have rows of their own."""
    rows, columns = _split(n_fft)
    low, high = np.arange(rows)[:, None], np.arange(n_fft // 2 // rows + 1)
    first = np.exp(-2j * np.pi / rows * low * np.arange(used_rows))
    second = np.exp(-2j * np.pi / n_fft * (low + rows * high)[..., None] * np.arange(columns))
    real_first = np.concatenate([first.real, first.imag])
    real_second = np.block([[second.real, -second.imag], [second.imag, second.real]])
    return torch.from_numpy(real_first).to(dtype), torch.from_numpy(real_second).to(dtype)


def squared_spectrum(frames: Tensor, settings: Settings) -> Tensor:
    """``(batch, win_length, frames)`` to ``(batch, bins, frames)``.

    Two small products take a fifth of the work of one DFT matrix, and round less. A runtime's own DFT, where it has
    one, is slow and loses digits if the size is no power of two.
    """
    rows, columns = _split(settings.n_fft)
    used_rows, highs = -(-settings.win_length // columns), settings.n_fft // 2 // rows + 1
    batch, count = frames.shape[0], frames.shape[2]
    first, second = (
        factor.to(frames.device) for factor in outside_any_mode(_dft_factors, settings.n_fft, used_rows, frames.dtype)
    )
    padded = torch.nn.functional.pad(frames, (0, 0, 0, used_rows * columns - settings.win_length))
    halfway = first @ padded.reshape(batch, used_rows, columns, count).transpose(1, 2)
    # Here and below a reshape would do, but torch 2.13 puts conditions on the strides of dimensions that it joins.
    parts = second @ torch.cat([halfway[:, :, :rows], halfway[:, :, rows:]], 1).transpose(1, 2)
    squares = parts * parts
    powers = squares[:, :, :highs] + squares[:, :, highs:]
    return torch.cat([powers[:, :, high] for high in range(highs)], 1)[:, : settings.n_bins]
