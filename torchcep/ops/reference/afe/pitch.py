"""The weights that stress the start of each pitch period, where speech stands highest above noise."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .tables import FRAME

_NEAREST, _FARTHEST = 25, 79
_SMOOTHING_REACH, _LEAD = 4, 4
_LEAST_ENERGY = 100


def pitch_weights(frames: np.ndarray) -> np.ndarray:
    """For ``(frames, FRAME)``: 1.2 on the four fifths of each period from its peak on, and 0.8 elsewhere."""
    rows, places = _peaks(_smoothed_teager_energy(frames))
    gaps, has_next = np.diff(places, append=0), np.diff(rows, append=-1) == 0
    has_previous = np.roll(has_next, 1)
    # The last peak reuses the gap before it, and a lone peak has none.
    gaps = np.where(has_next, gaps, np.roll(gaps, 1) * has_previous)
    changes = np.zeros((len(frames), FRAME + 1), np.int8)
    np.add.at(changes, (rows, (places - _LEAD).clip(0, FRAME)), 1)
    np.add.at(changes, (rows, (places - _LEAD - (-4 * gaps // 5)).clip(0, FRAME)), -1)
    is_stressed = changes.cumsum(1, dtype=np.int8)
    is_stressed[:, FRAME] = is_stressed[:, FRAME - 1]
    weights = 0.8 + 0.2 * (is_stressed[:, :-1] + is_stressed[:, 1:])
    weights[np.einsum("ij,ij->i", frames, frames) < _LEAST_ENERGY] = 1
    return weights


def _smoothed_teager_energy(frames: np.ndarray) -> np.ndarray:
    """The smoothed Teager energy, in whole numbers so that ties are exact. Each filter repeats the end values."""
    padded = np.pad(frames, ((0, 0), (1, 1)), "edge")
    energy = np.floor(np.abs(frames * frames - padded[:, :-2] * padded[:, 2:]) / 4 + 0.5)
    sums = np.pad(energy, ((0, 0), (_SMOOTHING_REACH + 1, _SMOOTHING_REACH)), "edge").cumsum(1)
    return sums[:, 2 * _SMOOTHING_REACH + 1 :] - sums[:, :FRAME]


def _peaks(energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The peaks' rows and places, in order. From the highest, it moves each way to the highest a period away."""
    is_peak = np.zeros(energy.shape, bool)
    voiced = np.flatnonzero(energy.max(1) > 0)
    highest = energy.argmax(1)[voiced]
    is_peak[voiced, highest] = True
    padded = np.pad(energy, ((0, 0), (_FARTHEST, _FARTHEST)), constant_values=-1)
    ranges = sliding_window_view(padded, _FARTHEST - _NEAREST + 1, 1)
    for is_forward in (True, False):
        rows, places = voiced, highest
        while (goes_on := places < FRAME - _NEAREST if is_forward else places > _NEAREST).any():
            rows, places = rows[goes_on], places[goes_on]
            # A tie goes to the farthest sample, so that one comes first.
            if is_forward:
                places = places + _FARTHEST - ranges[rows, places + _FARTHEST + _NEAREST, ::-1].argmax(1)
            else:
                places = places - _FARTHEST + ranges[rows, places].argmax(1)
            is_peak[rows, places] = True
    rows, places = is_peak.nonzero()
    return rows, places
