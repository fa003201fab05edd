"""The spectrum as exporters record it: from real products, which every runtime has.

Frames are columns, so each constant matrix is a product's left factor. Dynamic quantisers round only right factors.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..runtime.modes import outside_any_mode
from ..runtime.products import exported_product
from ..runtime.sizes import reshaped
from ..settings import Settings
from .framing import are_few

# A DFT of so many points or more is cheaper in two steps.
_LEAST_TO_SPLIT = 16


def _split(size: int) -> tuple[int, int]:
    """Two factors, as alike as can be. The first is the larger."""
    smaller = max(factor for factor in range(1, math.isqrt(size) + 1) if size % factor == 0)
    return size // smaller, smaller


def _steps(n_fft: int, win_length: int, has_few_frames: bool) -> tuple[list[np.ndarray], np.ndarray]:
    """The matrices of Cooley and Tukey's steps, and the frequencies that come out of the last.

    The first step takes the samples in rows, and gives only half of its frequencies, since the samples are real. A
    later one has a matrix for each frequency so far. Real and imaginary parts come out in alternate rows, which is the
    order in which the next step takes them, so nothing is transposed.
    """
    period, rest = _split(n_fft)
    frequencies = np.arange(period // 2 + 1)
    turns = np.exp(-2j * np.pi / period * frequencies[:, None] * np.arange(-(-win_length // rest)))
    matrices: list[np.ndarray] = [np.stack([turns.real, turns.imag], 1).reshape(2 * len(turns), -1)]
    for radix in (rest,) if has_few_frames or rest < _LEAST_TO_SPLIT else _split(rest):
        finer, period = frequencies[:, None] + period * np.arange(radix), period * radix
        turns = np.exp(-2j * np.pi / period * finer[..., None] * np.arange(radix))
        rows = np.block([turns.real, -turns.imag]), np.block([turns.imag, turns.real])
        matrices.append(np.stack(rows, 2).reshape(len(turns), 2 * radix, 2 * radix))
        frequencies = finer.flatten()
    return matrices, frequencies


def _tables(n_fft: int, win_length: int, has_few_frames: bool, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """Each row's bin; each bin's first row; 1 for each such row, and 0 for the others; and the matrices."""
    matrices, frequencies = _steps(n_fft, win_length, has_few_frames)
    bins = np.minimum(frequencies, n_fft - frequencies)
    first_rows = np.unique(bins, return_index=True)[1]
    factors = (torch.from_numpy(table).to(dtype) for table in (np.isin(np.arange(len(bins)), first_rows), *matrices))
    return torch.from_numpy(bins).long(), torch.from_numpy(first_rows).long(), *factors


def squared_spectrum(frames: Tensor, weights: Any, settings: Settings) -> tuple[Tensor, Any]:
    """Takes ``(batch, win_length, frames)``, and filters of ``(bands, bins)``. Gives the spectrum and the filters with
    their bins in an order of its own, since sorting them would copy the whole spectrum. With no filters it does sort.

    The small products take a tenth of the work of one DFT matrix, and round less. A runtime's own DFT, where it has
    one, is slow and loses digits if the size is no power of two.
    """
    (batch, _, count), n_fft = frames.shape, settings.n_fft
    tables = outside_any_mode(_tables, n_fft, settings.win_length, are_few(count), frames.dtype)
    bins, first_rows, is_first, first, *later = (table.to(frames.device) for table in tables)
    # Plain numbers, even in a trace.
    rows, rest = int(first.shape[1]), _split(n_fft)[1]
    if missing := rows * rest - settings.win_length:
        frames = torch.nn.functional.pad(frames, (0, 0, 0, missing))
    parts = exported_product(first, reshaped(frames, batch, rows, rest * count))
    for matrices in later:
        groups, rows = int(matrices.shape[0]), int(matrices.shape[1])
        rest = 2 * rest // rows
        parts = exported_product(matrices, reshaped(parts, batch, groups, rows, rest * count))
    squared = reshaped(parts * parts, batch, groups * rows // 2, 2, count).sum(2)
    if weights is None:
        return squared.index_select(1, first_rows), None
    return squared, weights.index_select(1, bins) * is_first
