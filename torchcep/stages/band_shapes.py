"""Where a bank's edges lie, and the filters that stand on them. Shapes take arrays or tensors, in Hz."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

_EAR_Q, _NARROWEST_ERB = 9.26449, 24.7
_GAMMATONE_CUT = 0.005
_KNEE_HERTZ, _KNEE_MELS, _LOG_STEP = 1000.0, 15.0, math.log(6.4) / 27


def mel(hertz: Any) -> Any:
    return 1127 * (torch.log1p if isinstance(hertz, Tensor) else np.log1p)(hertz / 700)


def mel_edges(n_bands: int, f_min: float, f_max: float) -> np.ndarray:
    edges = 700 * np.expm1(np.linspace(mel(f_min), mel(f_max), n_bands + 2) / 1127)
    edges[[0, -1]] = f_min, f_max
    return edges


def slaney_edges(n_bands: int, f_min: float, f_max: float) -> np.ndarray:
    """Linear up to 1 kHz, and logarithmic above."""
    ends = np.array([f_min, f_max]) / _KNEE_HERTZ
    low, high = _KNEE_MELS * ends.clip(max=1) + np.log(ends.clip(min=1)) / _LOG_STEP
    mels = np.linspace(low, high, n_bands + 2)
    edges = _KNEE_HERTZ * (mels / _KNEE_MELS).clip(max=1) * np.exp(_LOG_STEP * (mels - _KNEE_MELS).clip(min=0))
    edges[[0, -1]] = f_min, f_max
    return edges


def linear_edges(n_bands: int, f_min: float, f_max: float) -> np.ndarray:
    return np.linspace(f_min, f_max, n_bands + 2)


def erb_edges(n_bands: int, f_min: float, f_max: float) -> np.ndarray:
    corner = _EAR_Q * _NARROWEST_ERB
    edges = np.geomspace(f_min + corner, f_max + corner, n_bands + 2) - corner
    edges[[0, -1]] = f_min, f_max
    return edges


def erb_edge_below(first_center: float, n_bands: int, f_max: float) -> float:
    """The `f_min` that puts the lowest of `n_bands` centres at `first_centre`."""
    corner = _EAR_Q * _NARROWEST_ERB
    return max((first_center + corner) * ((first_center + corner) / (f_max + corner)) ** (1 / n_bands) - corner, 0.0)


def triangles(edges: Any, bins: Any) -> Any:
    """Triangles of peak 1, straight on whatever axis `edges` and `bins` share. For arrays or tensors."""
    low, center, high = edges[:-2, None], edges[1:-1, None], edges[2:, None]
    minimum = torch.minimum if isinstance(edges, Tensor) else np.minimum
    return minimum((bins - low) / (center - low), (high - bins) / (high - center)).clip(min=0)


def symmetric_triangles(edges: Any, bins: Any) -> Any:
    """Triangles in Hz that reach as far above their center as the edge below lies under it."""
    low, center = edges[:-2, None], edges[1:-1, None]
    return (1 - abs(bins - center) / (center - low)).clip(min=0)


def mel_triangles(edges: Any, bins: Any) -> Any:
    return triangles(mel(edges), mel(bins))


def gammatones(edges: Any, bins: Any) -> Any:
    """Power responses of fourth-order gammatone filters of unit energy, centred on the inner edges."""
    center = edges[1:-1, None]
    magnitude = (1 + ((bins - center) / (1.019 * (center / _EAR_Q + _NARROWEST_ERB))) ** 2) ** -2
    peak = magnitude.amax(1) if isinstance(magnitude, Tensor) else magnitude.max(1)
    power = magnitude**2 * (magnitude >= _GAMMATONE_CUT * peak[:, None])
    return power / power.sum(1)[:, None]


SPACINGS = {"htk": mel_edges, "slaney": slaney_edges, "erb": erb_edges, "linear": linear_edges}
SHAPES = {
    "mel_triangle": mel_triangles,
    "hertz_triangle": triangles,
    "symmetric_triangle": symmetric_triangles,
    "gammatone": gammatones,
}
