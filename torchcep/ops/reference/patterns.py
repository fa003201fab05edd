"""The work of `RectifiedGabor` across the bands: filters, a rectifier, and pooling."""

import torch
from torch import Tensor

from ..runtime.products import across_channels
from .band_shapes import triangles

# The kernels have the same constants. The input holds all bands once for each filter along time.
N_TIME_FILTERS, N_PATTERNS, REACH = 3, 8, 3
WIDTH = 2 * REACH + 1


def count_groups(n_bands: int, pool: int) -> int:
    """Their centres are every `pool` bands, from the first band until the last is reached."""
    return (n_bands + pool - 2) // pool + 1


def pooled_patterns(values: Tensor, taps: Tensor, pool: int) -> Tensor:
    """`taps` are ``(WIDTH * N_TIME_FILTERS, N_PATTERNS)``. The result has all patterns of one group after another."""
    batch, n_bands, frames = values.shape[0], values.shape[1] // N_TIME_FILTERS, values.shape[2]
    rows = values.reshape(batch, N_TIME_FILTERS, n_bands, frames)
    padded = torch.cat([*[rows[:, :, :1]] * REACH, rows, *[rows[:, :, n_bands - 1 :]] * REACH], 2)
    neighbors = torch.cat([padded[:, :, shift : shift + n_bands] for shift in range(WIDTH)], 1)
    patterns = across_channels(taps.mT, neighbors.flatten(2)).relu().reshape(batch, N_PATTERNS, n_bands, frames)
    n_groups, bands = count_groups(n_bands, pool), torch.arange(n_bands, device=values.device, dtype=values.dtype)
    edges = pool * torch.arange(-1, n_groups + 1, device=values.device, dtype=values.dtype)
    pooled = across_channels(triangles(edges, bands) / pool, patterns.transpose(1, 2).flatten(2))
    return pooled.reshape(batch, n_groups * N_PATTERNS, frames)
