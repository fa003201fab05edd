"""librosa's mel spectrogram and MFCCs, as its functions and as layers."""

from collections.abc import Sequence
from typing import Any, Literal, Unpack

import numpy as np
import torch

from .._checks import MAX_FFT, choice, flag, known_keys, number, whole_number
from .._docstrings import documented
from ..core.banks import BankDesign
from ..core.windows import window_values
from ..modules.arguments import parameters_of
from ..stages import Project, Stage
from ..stages.cepstrum import check_terms, dct_matrix
from ..stages.filterbanks import Filterbank
from ._layer import CompatLayer, Extras, LayerOptions, analysis_with, call_window_function, fft_bins, unsupported
from ._layer_cache import layer_for

__all__ = ["MFCC", "MelSpectrogram", "melspectrogram", "mfcc"]

_PAD_MODES: dict[str, Any] = {"constant": "zeros", "reflect": "reflect", "symmetric": "symmetric"}


def _window(window: Any, length: int) -> np.ndarray:
    if callable(window):
        return window_values(call_window_function(window, length), length)
    is_named = isinstance(window, str | int | float) or (
        isinstance(window, tuple | list) and isinstance(window[0], str)
    )
    if not is_named:
        return window_values(window, length)
    if window == "hann":
        return window_values("periodic_hann", length)
    try:
        from scipy.signal import get_window

        return get_window(tuple(window) if isinstance(window, list) else window, length)
    except (ImportError, ValueError) as error:
        raise unsupported("window", window, f"Windows other than 'hann' come from SciPy: {error}") from None


class MelSpectrogram(CompatLayer):
    """``librosa.feature.melspectrogram`` as a layer, which takes batches and lengths.

    Args:
        sr: The sample rate, in Hz.
        n_fft: In samples, up to 65,536.
        hop_length: In samples, or None for a quarter of the window.
        win_length: In samples, up to `n_fft`, which None stands for.
        window: What SciPy's ``get_window`` takes, a function of the length, or the window's values.
        center: Centres frame t on sample ``t * hop_length``.
        pad_mode: What lies beyond an item's ends: ``"constant"`` zeros, ``"reflect"`` or ``"symmetric"``.
        power: The exponent of the magnitudes, above 0 and up to 4.
        n_mels: The number of bands, from 1 to 2,048.
        fmin: The lowest edge, in Hz.
        fmax: The highest edge, in Hz, or None for half the sample rate.
        htk: Takes HTK's mel scale in place of Slaney's.
        norm: ``"slaney"`` for filters of equal area; the order of a norm, above 0; or None for a peak of 1.
        **options: Those of `LayerOptions`.

    Shape:
        ``(..., samples)`` to ``(..., n_mels, frames)``.

    Example:
        >>> MelSpectrogram()(torch.zeros(22050)).shape
        torch.Size([128, 44])
    """

    def __init__(
        self,
        *,
        sr: int = 22050,
        n_fft: int = 2048,
        hop_length: int | None = 512,
        win_length: int | None = None,
        window: Any = "hann",
        center: bool = True,
        pad_mode: Literal["constant", "reflect", "symmetric"] = "constant",
        power: float = 2.0,
        n_mels: int = 128,
        fmin: float = 0.0,
        fmax: float | None = None,
        htk: bool = False,
        norm: Literal["slaney"] | float | None = "slaney",
        **options: Unpack[LayerOptions],
    ) -> None:
        extras = Extras.of(self, options)
        length = whole_number("win_length", n_fft if win_length is None else win_length, 2, MAX_FFT)
        analysis = analysis_with(
            sample_rate=sr,
            win_length=length,
            hop_length=length // 4 if hop_length is None else hop_length,
            n_fft=n_fft,
            window=_window(window, length).tolist(),
            power=power,
            conventions={
                "framing": "center" if flag("center", center) else "whole_fft",
                "padding": _PAD_MODES[choice("pad_mode", pad_mode, _PAD_MODES)],
            },
        )
        design: BankDesign = {
            "spacing": "htk" if flag("htk", htk) else "slaney",
            "shape": "hertz_triangle",
            "equal_area": norm == "slaney",
        }
        bank = extras.bank(design, n_mels, fmin, analysis.sample_rate / 2 if fmax is None else fmax, fft_bins(analysis))
        if norm not in (None, "slaney"):
            if extras.learn_edges:
                raise unsupported("With learn_edges, norm", norm, "Use 'slaney' or None.")
            order, weights = np.inf if norm == np.inf else number("norm", norm, above=True), bank.fixed_weights()
            bank = Filterbank(weights / np.linalg.norm(weights, order, axis=1, keepdims=True).clip(min=1e-300))
        super().__init__(analysis, bank, self._stages(n_mels, extras), extras)

    def _stages(self, n_mels: int, extras: Extras) -> Sequence[Stage]:
        return []


_MEL_OPTIONS = [parameter.name for parameter in parameters_of(MelSpectrogram) if parameter.name != "options"]
_MEL_OPTIONS += Extras._fields


class MFCC(MelSpectrogram):
    """``librosa.feature.mfcc`` as a layer, which takes batches and lengths.

    Args:
        n_mfcc: The number of terms, from 1 to `n_mels`.
        dct_type: Only 2.
        norm: ``"ortho"`` for an orthonormal DCT, or None.
        lifter: The length of a sinusoidal lifter, or 0 for none.
        mel_norm: ``"slaney"`` for filters of equal area; the order of a norm, above 0; or None for a peak of 1.
        top_db: The range kept below each waveform's own peak, in dB, as from librosa 1.0 on. None allows streaming.
        **mel_options: Those of `MelSpectrogram`.

    Shape:
        ``(..., samples)`` to ``(..., n_mfcc, frames)``.

    Example:
        >>> MFCC()(torch.zeros(22050)).shape
        torch.Size([20, 44])
    """

    def __init__(
        self,
        *,
        n_mfcc: int = 20,
        dct_type: int = 2,
        norm: Literal["ortho"] | None = "ortho",
        lifter: float = 0,
        mel_norm: Literal["slaney"] | float | None = "slaney",
        top_db: float | None = 80.0,
        **mel_options: Any,
    ) -> None:
        known_keys("librosa.mfcc", mel_options, _MEL_OPTIONS, TypeError)
        if dct_type != 2:
            raise unsupported("dct_type", dct_type, "Use 2.")
        terms = np.arange(1, whole_number("n_mfcc", n_mfcc) + 1)
        self._weights = 1 + lifter / 2 * np.sin(np.pi * terms / lifter) if number("lifter", lifter) else np.ones(n_mfcc)
        self._orthonormal, self._top_db = norm is not None and bool(choice("norm", norm, ("ortho",))), top_db
        super().__init__(norm=mel_norm, **mel_options)

    def _default_arguments(self) -> dict[str, Any]:
        mel = {each.name: each.default for each in parameters_of(MelSpectrogram) if each.name != "options"}
        return (mel if self._is_ours else {}) | super()._default_arguments()

    def _stages(self, n_mels: int, extras: Extras) -> Sequence[Stage]:
        check_terms(len(self._weights), n_mels)
        matrix = dct_matrix(len(self._weights), n_mels, self._orthonormal)
        return [*extras.decibels(self._top_db), Project(self._weights[:, None] * matrix)]


def _apply(kind: type[MelSpectrogram], y: Any, S: Any, arguments: dict[str, Any]) -> Any:
    if S is not None:
        raise unsupported("S", "a spectrogram", "Pass the audio as y.")
    if y is None:
        raise TypeError("y, the audio, is missing.")
    if isinstance(y, np.ndarray):
        return _apply(kind, torch.from_numpy(np.require(y, requirements=["C", "W"])), None, arguments).numpy()
    return layer_for(kind, y, arguments)(y)


@documented
def melspectrogram(*, y: Any = None, sr: int = 22050, S: Any = None, **options: Any) -> Any:
    """``librosa.feature.melspectrogram``: ``(..., n_mels, frames)``.

    Args:
        y: The audio, ``(..., samples)``. An array gives an array, and a tensor a differentiable tensor.
        sr: The sample rate, in Hz.
        S: Only None.
        **options: Those of `MelSpectrogram`.
    """
    known_keys("librosa.melspectrogram", options, _MEL_OPTIONS, TypeError)
    return _apply(MelSpectrogram, y, S, {"sr": sr, **options})


@documented
def mfcc(*, y: Any = None, sr: int = 22050, S: Any = None, **options: Any) -> Any:
    """``librosa.feature.mfcc``: ``(..., n_mfcc, frames)``.

    Args:
        y: The audio, ``(..., samples)``. An array gives an array, and a tensor a differentiable tensor.
        sr: The sample rate, in Hz.
        S: Only None.
        **options: Those of `MFCC`.
    """
    return _apply(MFCC, y, S, {"sr": sr, **options})
