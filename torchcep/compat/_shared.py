"""What the compatible layers share: their filterbanks, decibels, frame energy, and a cache for the functions."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._checks import number, whole
from ..frontends import BaseFrontEnd
from ..frontends.options import Analysis
from ..ops.dispatch import fused
from ..ops.settings import LOG, Operands, Settings
from ..stages import LimitRange, Log, Project, Stage
from ..stages.filterbanks import Filterbank, check_size, mel_edges, triangles

DECIBELS_PER_NEPER = 10 / math.log(10)
_KNEE_HERTZ, _KNEE_MELS, _LOG_STEP = 1000.0, 15.0, math.log(6.4) / 27

Layer = TypeVar("Layer", bound=BaseFrontEnd)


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
    check_size(whole("The number of filters", n_bands), len(bins))
    if number("The lowest frequency", f_min) >= number("The highest frequency", f_max):
        raise ValueError(f"The lowest frequency, {f_min:g} Hz, must be below the highest, {f_max:g} Hz.")
    edges = _SCALES[scale](n_bands, f_min, f_max)
    weights = triangles(edges, bins)
    return weights * (2 / (edges[2:] - edges[:-2]))[:, None] if equal_area else weights


def lenient_filterbank(weights: np.ndarray) -> Filterbank:
    """Empty filters only warn here, since models were trained with them."""
    if empty := int((weights.max(1) == 0).sum()):
        message = f"{empty} of {len(weights)} filters are empty: they hold no FFT bin. Use fewer, or a larger n_fft."
        warnings.warn(message, UserWarning, stacklevel=3)
    return Filterbank(weights)


def periodic_hann(length: int) -> np.ndarray:
    return np.hanning(length + 1)[:-1]


def floored_log_stages(top_db: float | None) -> list[Stage]:
    """Natural logs, no more than `top_db` below the item's peak."""
    limit = [] if top_db is None else [LimitRange(number("top_db", top_db) / DECIBELS_PER_NEPER, inplace=True)]
    return [Log(floor=1e-10), *limit]


def decibel_stages(top_db: float | None, matrix: np.ndarray) -> list[Stage]:
    return [*floored_log_stages(top_db), Project(DECIBELS_PER_NEPER * matrix)]


@functools.lru_cache(maxsize=32, typed=True)
def _cached(kind: Any, device: torch.device, **arguments: Any) -> Any:
    with torch.inference_mode(False):
        return kind(**arguments).to(device)


def layer_for(kind: type[Layer], device: torch.device, arguments: dict[str, Any]) -> Layer:
    """Building the tables costs more than a call does."""
    if all(value is None or isinstance(value, int | float | str) for value in arguments.values()):
        return _cached(kind, device, **arguments)  # type: ignore[arg-type]
    return kind(**arguments).to(device)


class _EnergyFrontEnd(BaseFrontEnd):
    """Can add each frame's log energy to the fused features, before the remaining stages.

    By Parseval's theorem the energy is one more filter. The raw energy is taken before pre-emphasis and the window,
    so it takes a second pass of the fused operation.
    """

    energy_window: Tensor

    def __init__(
        self,
        analysis: Analysis,
        filterbank: Filterbank,
        stages: Sequence[Stage],
        *,
        energy: str | None,
        raw: bool,
        scale: float,
        floor: float,
    ) -> None:
        """`energy` is its place, "first" or "last", or None. `scale` multiplies the samples."""
        scaled = analysis._replace(window=scale * analysis.window, dither=analysis.dither / scale)
        super().__init__(scaled, filterbank, stages, extra_channels=int(energy is not None))
        self._energy, self._raw_energy, self._energy_floor = energy, raw, floor
        if energy is not None:
            bins = np.arange(analysis.settings.n_bins)
            self.energy_filter = Filterbank(np.where(2 * bins % self.n_fft == 0, 1, 2)[None] / self.n_fft)
            self.register_table("energy_window", np.full(self.win_length, float(scale)) if raw else scaled.window)

    def _chunk_analyser(self, signal: Tensor) -> Callable[[Tensor, Settings], Tensor]:
        return super()._chunk_analyser(signal) if self._energy is None else self._analyse

    def _analyse(self, signal: Tensor, settings: Settings, lengths: Tensor | None = None) -> Tensor:
        features = super()._analyse(signal, settings, lengths)
        if self._energy is None:
            return features
        preemphasis = 0.0 if self._raw_energy else settings.preemphasis
        settings = settings._replace(compression=LOG, preemphasis=preemphasis, power=2.0, floor=self._energy_floor)
        weights, spans = self.energy_filter()
        energy = fused(Operands(signal, lengths, self.energy_window, weights, spans, None, None).promoted(), settings)
        return torch.cat([energy, features] if self._energy == "first" else [features, energy], 1)
