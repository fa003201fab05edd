"""What the compatible layers share: their windows, filterbanks and decibels."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from .._checks import number, whole_number
from ..stages import LimitRange, Log, Project, Stage
from ..stages.filterbanks import Filterbank, check_size, mel_edges, triangles

DECIBELS_PER_NEPER = 10 / math.log(10)
_KNEE_HERTZ, _KNEE_MELS, _LOG_STEP = 1000.0, 15.0, math.log(6.4) / 27


def unsupported(name: str, value: object, remedy: str) -> ValueError:
    return ValueError(f"{name}={value!r} is not supported. {remedy}")


def _slaney_edges(n_bands: int, f_min: float, f_max: float) -> np.ndarray:
    """Linear up to 1 kHz, and logarithmic above."""
    ends = np.array([f_min, f_max]) / _KNEE_HERTZ
    low, high = _KNEE_MELS * ends.clip(max=1) + np.log(ends.clip(min=1)) / _LOG_STEP
    mels = np.linspace(low, high, n_bands + 2)
    return _KNEE_HERTZ * (mels / _KNEE_MELS).clip(max=1) * np.exp(_LOG_STEP * (mels - _KNEE_MELS).clip(min=0))


_SCALES = {"htk": mel_edges, "slaney": _slaney_edges, "linear": lambda n, low, high: np.linspace(low, high, n + 2)}


def hertz_triangles(
    scale: str, n_bands: int, f_min: float, f_max: float, bins: np.ndarray, equal_area: bool
) -> np.ndarray:
    """Triangles that are straight in Hz, as torchaudio and librosa draw them."""
    check_size(whole_number("The number of filters", n_bands), len(bins))
    if number("The lowest frequency", f_min) >= number("The highest frequency", f_max):
        raise ValueError(f"The lowest frequency, {f_min:g} Hz, must be below the highest, {f_max:g} Hz.")
    edges = _SCALES[scale](n_bands, f_min, f_max)
    weights = triangles(edges, bins)
    return weights * (2 / (edges[2:] - edges[:-2]))[:, None] if equal_area else weights


def lenient_filterbank(weights: np.ndarray) -> Filterbank:
    """Empty filters only warn here, since models were trained with them."""
    if empty := int((weights.max(1) == 0).sum()):
        message = f"{empty} of {len(weights)} filters are empty: they hold no FFT bin. Use fewer, or a larger n_fft."
        warnings.warn(message, UserWarning, stacklevel=2)
    return Filterbank(weights)


def periodic_hann(length: int) -> np.ndarray:
    return np.hanning(length + 1)[:-1]


def call_window_function(function: Callable[..., Any], length: int, **options: Any) -> Any:
    """torch's window functions follow the default device and type, which may be ``meta`` and half."""
    default = torch.get_default_dtype()
    try:
        torch.set_default_dtype(torch.promote_types(default, torch.float32))
        with torch.device("cpu"):
            return function(length, **options)
    finally:
        torch.set_default_dtype(default)


def floored_log_stages(top_db: float | None) -> list[Stage]:
    """Natural logs, no more than `top_db` below the item's peak."""
    limit = [] if top_db is None else [LimitRange(number("top_db", top_db) / DECIBELS_PER_NEPER, inplace=True)]
    return [Log(floor=1e-10), *limit]


def decibel_stages(top_db: float | None, matrix: np.ndarray) -> list[Stage]:
    return [*floored_log_stages(top_db), Project(DECIBELS_PER_NEPER * matrix)]
