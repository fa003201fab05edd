"""Where a bank's edges lie, and the filters that stand on them. Shapes take arrays or tensors, in Hz."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .sequences import widened

_EAR_Q, _NARROWEST_ERB = 9.26449, 24.7
_LEAST_MAGNITUDE = 0.005
_GAMMATONE_ZERO_SLOPES = tuple(sign * math.sqrt(3 + step) for sign in (1, -1) for step in (2**1.5, -(2**1.5)))
_KNEE_HERTZ, _KNEE_MELS, _LOG_STEP = 1000.0, 15.0, math.log(6.4) / 27


def mel(hertz: Any) -> Any:
    return 1127 * _library(hertz).log1p(hertz / 700)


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


def log_edges(n_bands: int, f_min: float, f_max: float) -> np.ndarray:
    if f_min <= 0:
        raise ValueError('spacing="log" needs an f_min above 0.')
    return np.geomspace(f_min, f_max, n_bands + 2)


def erb_edges(n_bands: int, f_min: float, f_max: float) -> np.ndarray:
    corner = _EAR_Q * _NARROWEST_ERB
    edges = np.geomspace(f_min + corner, f_max + corner, n_bands + 2) - corner
    edges[[0, -1]] = f_min, f_max
    return edges


def erb_edge_below(first_center: float, n_bands: int, f_max: float) -> float:
    """The `f_min` that puts the lowest of `n_bands` centres at `first_center`."""
    corner = _EAR_Q * _NARROWEST_ERB
    return max((first_center + corner) * ((first_center + corner) / (f_max + corner)) ** (1 / n_bands) - corner, 0.0)


def triangles(edges: Any, bins: Any) -> Any:
    """Triangles of peak 1, straight on whatever axis `edges` and `bins` share. For arrays or tensors."""
    low, center, high = edges[:-2, None], edges[1:-1, None], edges[2:, None]
    return _library(edges).minimum((bins - low) / (center - low), (high - bins) / (high - center)).clip(min=0)


def symmetric_triangles(edges: Any, bins: Any) -> Any:
    """Triangles in Hz that reach as far above their center as the edge below lies under it."""
    low, center = edges[:-2, None], edges[1:-1, None]
    return (1 - abs(bins - center) / (center - low)).clip(min=0)


def mel_triangles(edges: Any, bins: Any) -> Any:
    return triangles(mel(edges), mel(bins))


def gammatones(edges: Any, bins: Any) -> Any:
    """Power responses of fourth-order gammatone filters of unit energy, centred on the inner edges."""
    center = edges[1:-1, None]
    return _of_unit_energy((1 + ((bins - center) / _gammatone_width(center)) ** 2) ** -4)


def digital_gammatones(edges: Any, bins: Any) -> Any:
    """The same for Slaney's four sections of second order. As in PNCC's program, the last bin is left out."""
    library, radians_per_hertz = _library(edges), math.pi / bins[-1]
    center, angles = radians_per_hertz * edges[1:-1, None], radians_per_hertz * bins
    radius = library.exp(-radians_per_hertz * _gammatone_width(edges[1:-1, None]))

    def squared_distance(root: Any, angle: Any) -> Any:
        return (1 - root) ** 2 + 4 * root * library.sin(angle / 2) ** 2

    poles = squared_distance(radius, angles - center) * squared_distance(radius, angles + center)
    power = bins < bins[-1]
    for slope in _GAMMATONE_ZERO_SLOPES:
        zero = radius * (library.cos(center) + slope * library.sin(center))
        # The last factor keeps the product within float32.
        power = power * (squared_distance(zero, angles) / poles * (1 - radius) ** 2)
    return _of_unit_energy(power)


def gabors(edges: Any, bins: Any) -> Any:
    """Gaussian power responses of peak 1, as wide at half their height as triangles on the same edges."""
    distance = (bins - edges[1:-1, None]) / (edges[2:, None] - edges[:-2, None])
    return _without_skirts(2 ** (-16 * distance**2))


def sincs(edges: Any, bins: Any) -> Any:
    """Power responses of peak 1 of sinc band-passes that meet halfway between the centres.

    Each is under a Hamming window, half as long as the FFT.
    """
    library, reach = _library(edges), (len(bins) - 1) // 2
    is_tensor = isinstance(edges, Tensor)
    # In float64, which TF32 does not reach.
    cutoffs, hertz = (widened(each) if is_tensor else each for each in ((edges[:-1] + edges[1:]) / 2, bins))
    taps = library.ones_like(hertz[:reach]).cumsum(0)
    phases = math.pi / hertz[-1] * taps
    window = 0.54 + 0.46 * library.cos(math.pi * taps / max(reach, 1))
    sides = (library.sin(cutoffs[:, None] * phases) * window / taps) @ library.cos(phases[:, None] * hertz)
    low_passes = cutoffs[:, None] / hertz[-1] + 2 / math.pi * sides
    power = (low_passes[1:] - low_passes[:-1]) ** 2
    power = _without_skirts(power / _peaks(power))
    return power.to(edges.dtype) if is_tensor else power


def _library(values: Any) -> Any:
    return torch if isinstance(values, Tensor) else np


def _gammatone_width(center: Any) -> Any:
    return 1.019 * (center / _EAR_Q + _NARROWEST_ERB)


def _peaks(power: Any) -> Any:
    return _library(power).amax(power, 1)[:, None]


def _without_skirts(power: Any) -> Any:
    """Sets each filter's negligible weights to 0, since the kernels visit only the bins that have weight."""
    return power * (power >= _LEAST_MAGNITUDE**2 * _peaks(power))


def _of_unit_energy(power: Any) -> Any:
    power = _without_skirts(power)
    return power / power.sum(1)[:, None]


SPACINGS = {"htk": mel_edges, "slaney": slaney_edges, "erb": erb_edges, "linear": linear_edges, "log": log_edges}
SHAPES = {
    "mel_triangle": mel_triangles,
    "hertz_triangle": triangles,
    "symmetric_triangle": symmetric_triangles,
    "gammatone": gammatones,
    "digital_gammatone": digital_gammatones,
    "gabor": gabors,
    "sinc": sincs,
}


def filters_on(shape: str, equal_area: bool, edges: Any, bins: Any) -> Any:
    weights = SHAPES[shape](edges, bins)
    return weights * (2 / (edges[2:] - edges[:-2]))[:, None] if equal_area else weights


def spans_of(weights: Any) -> Any:
    """Each filter's first bin with weight, and one past its last."""
    used = weights != 0
    if isinstance(weights, Tensor):
        used = used.long()
        return torch.stack([used.argmax(1), weights.shape[1] - used.flip(1).argmax(1)], 1)
    return np.stack([used.argmax(1), weights.shape[1] - used[:, ::-1].argmax(1)], 1) * used.max(1)[:, None]
