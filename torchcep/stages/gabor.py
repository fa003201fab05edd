"""Rectified Gabor filters over bands and frames."""

import numpy as np
from torch import Tensor

from .._checks import number, whole_number
from ..ops.reference.patterns import N_PATTERNS, REACH, count_groups
from ..ops.specs import steps
from .base import Stage

_OFFSETS = np.arange(-REACH, REACH + 1)
_ENVELOPE = np.cos(np.pi * _OFFSETS / (2 * REACH + 2)) ** 2
# How each wave runs along the bands and along the frames: steady peaks, onsets, and falling and rising formants.
_DIRECTIONS = ((1, 0), (0, 1), (1, 1), (1, -1))


def _filters(band_phases: np.ndarray, frame_phases: np.ndarray) -> np.ndarray:
    """``(filters, bands, frames)``. Each sums to 0, and its magnitudes to 2."""
    envelope = np.outer(_ENVELOPE, _ENVELOPE)
    phases = [np.add.outer(across * band_phases, along * frame_phases) for across, along in _DIRECTIONS]
    filters = envelope * np.array([wave(phase) for phase in phases for wave in (np.cos, np.sin)])
    filters -= envelope * filters.sum((1, 2), keepdims=True) / envelope.sum()
    return 2 * filters / np.abs(filters).sum((1, 2), keepdims=True)


class RectifiedGabor(Stage):
    """Detects peaks, onsets and moving formants in compressed band energies, and pools each over nearby bands.

    Eight filters of 7 bands by 7 frames hold a cosine and a sine in each of four directions. Their negative outputs
    become 0. The first and last bands and frames are repeated beyond the ends.

    Args:
        band_period: The bands in one cycle of a wave, from 2.5 to 20.
        frame_period: The frames in one cycle, likewise.
        pool: The bands from one group's centre to the next, from 1 to 64. A group weighs the bands by a triangle that
            ends at its neighbours' centres.

    Shape:
        ``(..., bands, frames)`` to ``(..., 8 * groups, frames)``, group after group. There are
        ``ceil((bands - 1) / pool) + 1`` groups.

    Example:
        >>> import torch
        >>> RectifiedGabor()(torch.rand(40, 50)).shape
        torch.Size([112, 50])
    """

    context = (REACH, REACH)
    along_time: Tensor
    across_bands: Tensor

    def __init__(self, *, band_period: float = 5.0, frame_period: float = 10.0, pool: int = 3) -> None:
        super().__init__()
        self.pool = whole_number("pool", pool, 1, 64)
        band_phases = 2 * np.pi * _OFFSETS / number("band_period", band_period, 2.5, 20)
        frame_phases = 2 * np.pi * _OFFSETS / number("frame_period", frame_period, 2.5, 20)
        # Along time, every filter is a mix of these three. Running them first leaves 21 of its 49 products.
        along_time = _ENVELOPE * np.array([np.ones(len(_OFFSETS)), np.cos(frame_phases), np.sin(frame_phases)])
        mixes = _filters(band_phases, frame_phases) @ np.linalg.pinv(along_time)
        self.register_table("along_time", along_time)
        self.register_table("across_bands", np.ascontiguousarray(mixes.reshape(N_PATTERNS, -1).T))

    def build(self, n_channels: int) -> int:
        return N_PATTERNS * count_groups(n_channels, self.pool)

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        tables += self.along_time, self.across_bands
        return steps.Series((steps.Filter(*self.along_time.shape), steps.Patterns(self.pool)))
