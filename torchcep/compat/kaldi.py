"""Kaldi's features, with the arguments of ``torchaudio.compliance.kaldi``.

Samples are taken at their values, as there. Kaldi's own programs read 16-bit values, so to match them pass int16, or
audio in [-1, 1] with ``scale=32768``.
"""

import dataclasses
import inspect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import MAX_FFT, checked_rate, choice, flag, known_keys, number, whole_number
from .._docstrings import documented
from ..core.options import Analysis
from ..core.waveforms import float_samples
from ..core.windows import window_values
from ..ops.reference.band_shapes import mel, mel_edges
from ..ops.runtime.sizes import next_power_of_two
from ..stages import Normalize, Project, Stage
from ..stages.cepstrum import Lifter, check_terms, dct_matrix
from ..stages.filterbanks import Filterbank, check_size, warn_of_empty_filters
from ._energy import EnergyFrontEnd
from ._kaldi_options import KaldiOptions
from ._layer import (
    KALDI_FLOOR,
    Extras,
    LayerOptions,  # noqa: F401 (the docstrings name it)
    analysis_with,
    fft_bins,
)
from ._layer_cache import layer_for

__all__ = ["MFCC", "Fbank", "fbank", "get_mel_banks", "mfcc"]

_WINDOW_TYPES = {
    "hamming": "hamming",
    "hanning": "hann",
    "povey": "povey",
    "rectangular": "rectangular",
    "blackman": "",
}

_DEFAULTS = dataclasses.asdict(KaldiOptions())
_ONLY_IN_FUNCTIONS = ("channel", "min_duration")
_FBANK_NAMES = [name for name in _DEFAULTS if name not in ("cepstral_lifter", "num_ceps")]
_MFCC_NAMES = [name for name in _DEFAULTS if name not in ("use_log_fbank", "use_power")]


def _plain(options: dict[str, Any]) -> dict[str, Any]:
    """With Python's numbers for those of torch and NumPy, and flags for 0 and 1, as FunASR passes them."""
    plain = {name: value.item() if _is_scalar(value) else value for name, value in options.items()}
    rate = plain.get("sample_frequency", _DEFAULTS["sample_frequency"])
    for name, value in plain.items():
        if isinstance(_DEFAULTS.get(name), bool) and isinstance(value, int) and value in (0, 1):
            plain[name] = bool(value)
        elif name in ("frame_length", "frame_shift") and _is_scalar(options[name]):
            # torchaudio rounds down to samples in the number's own precision.
            plain[name] = (int(rate * options[name] * 0.001) + 0.5) * 1000 / rate
    return plain


def _is_scalar(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray | np.generic) and math.prod(value.shape) == 1


def _options(layer: Any, given: dict[str, Any], names: Sequence[str]) -> tuple[KaldiOptions, Extras]:
    known = [name for name in names if name not in _ONLY_IN_FUNCTIONS]
    known_keys(f"kaldi.{type(layer).__name__}", given, [*known, *Extras._fields], TypeError)
    extras = Extras.of(layer, {name: value for name, value in given.items() if name in Extras._fields})
    given = _plain({name: value for name, value in given.items() if name not in Extras._fields})
    for name, value in given.items():
        if isinstance(_DEFAULTS[name], bool):
            flag(name, value)
        elif isinstance(_DEFAULTS[name], float):
            number(name, value, -1e9 if name in ("high_freq", "vtln_high") else 0, 1e12)
    return KaldiOptions(**given), extras


def _window(options: KaldiOptions, length: int) -> np.ndarray:
    if name := _WINDOW_TYPES[choice("window_type", options.window_type, _WINDOW_TYPES)]:
        return window_values(name, length)
    angles = np.linspace(0, 2 * np.pi, length)
    return options.blackman_coeff - 0.5 * np.cos(angles) + (0.5 - options.blackman_coeff) * np.cos(2 * angles)


def _analysis(options: KaldiOptions) -> Analysis:
    length, hop = (int(options.sample_frequency * ms * 0.001) for ms in (options.frame_length, options.frame_shift))
    return analysis_with(
        sample_rate=checked_rate(options.sample_frequency),
        win_length=whole_number("frame_length, in samples", length, 2, MAX_FFT),
        hop_length=hop,
        n_fft=next_power_of_two(length) if options.round_to_power_of_two else length,
        window=_window(options, length).tolist(),
        preemphasis=number("preemphasis_coefficient", options.preemphasis_coefficient, 0, 1),
        remove_dc=options.remove_dc_offset,
        dither=options.dither,
        power=2.0 if options.use_power else 1.0,
        conventions={
            "framing": "whole" if options.snip_edges else "kaldi",
            "input_scale": 1.0 if options.scale is None else number("scale", options.scale, above=True),
        },
    )


def _warped(edges: np.ndarray, warp: float, lower: float, upper: float) -> np.ndarray:
    """Frequencies between two knees are divided by the warp; straight lines join the knees to the ends.

    Where the knees cross, the lower line holds up to its knee, and the upper line from there on.
    """
    low, high = edges[0], edges[-1]
    if not low < lower < upper < high:
        raise ValueError(f"vtln_low and vtln_high must lie, in order, strictly within {low:g} to {high:g} Hz.")
    lower, upper = lower * max(1, warp), upper * min(1, warp)
    below = low + (lower / warp - low) / (lower - low) * (edges - low)
    above = high + (high - upper / warp) / (high - upper) * (edges - high)
    return np.where(edges < lower, below, np.where(edges < upper, edges / warp, above))


def _edges(options: KaldiOptions, n_bins: int) -> np.ndarray:
    nyquist = options.sample_frequency / 2
    low, high = options.low_freq, options.high_freq + (nyquist if options.high_freq <= 0 else 0)
    if not low < high <= nyquist:
        raise ValueError(
            f"low_freq and high_freq give {low:g} to {high:g} Hz, which is not within 0 to {nyquist:g} Hz."
        )
    check_size(whole_number("num_mel_bins", options.num_mel_bins), n_bins)
    edges, warp = mel_edges(options.num_mel_bins, low, high), number("vtln_warp", options.vtln_warp, above=True)
    if warp != 1:
        edges = _warped(edges, warp, options.vtln_low, options.vtln_high + (nyquist if options.vtln_high < 0 else 0))
    return edges


def _filters(options: KaldiOptions, analysis: Analysis, extras: Extras) -> Filterbank:
    edges, bins = _edges(options, analysis.settings.n_bins), fft_bins(analysis)
    if (np.diff(edges) > 0).all() or extras.learn_edges:
        return extras.bank_on("mel_triangle", edges, bins)
    return warn_of_empty_filters(Filterbank(_folded_triangles(mel(edges), mel(bins))))


def _folded_triangles(edges: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """On edges out of order, a filter keeps whichever of its two slopes still has room."""
    low, center, high = edges[:-2, None], edges[1:-1, None], edges[2:, None]
    with np.errstate(divide="ignore", invalid="ignore"):
        rising = np.where((low < bins) & (bins <= center), (bins - low) / (center - low), 0)
        return np.where((center < bins) & (bins < high), (high - bins) / (high - center), rising)


class _Layer(EnergyFrontEnd):
    _fixed_settings = frozenset(_DEFAULTS)

    def __init__(self, options: KaldiOptions, stages: Sequence[Stage], extras: Extras) -> None:
        analysis = _analysis(options)
        super().__init__(
            analysis,
            _filters(options, analysis, extras),
            [*stages, *([Normalize(variance=False)] if options.subtract_mean else [])],
            extras,
            energy=("last" if options.htk_compat else "first") if options.use_energy else None,
            raw=options.raw_energy,
            floor=max(options.energy_floor, KALDI_FLOOR),
        )
        self._scales_int16 = options.scale is not None

    def _default_arguments(self) -> dict[str, Any]:
        names = _MFCC_NAMES if isinstance(self, MFCC) else _FBANK_NAMES
        defaults = {name: _DEFAULTS[name] for name in names if self._is_ours and name not in _ONLY_IN_FUNCTIONS}
        return defaults | super()._default_arguments()

    def arguments(self) -> dict[str, Any]:
        return _plain(super().arguments())


class Fbank(_Layer):
    """`fbank` as a layer, which takes batches and lengths. It dithers only in training mode.

    Args:
        **kaldi_options: Those of `KaldiOptions` and `LayerOptions`, but for `channel`, `min_duration`,
            `cepstral_lifter` and `num_ceps`.

    Shape:
        ``(..., samples)`` to ``(..., n_features, frames)``.

    Example:
        >>> Fbank(num_mel_bins=80, scale=32768)(torch.zeros(16000)).shape
        torch.Size([80, 98])
    """

    def __init__(self, **kaldi_options: Any) -> None:
        options, extras = _options(self, kaldi_options, _FBANK_NAMES)
        super().__init__(options, [extras.log(KALDI_FLOOR)] if options.use_log_fbank else [], extras)


class MFCC(_Layer):
    """`mfcc` as a layer, which takes batches and lengths. It dithers only in training mode.

    Args:
        **kaldi_options: Those of `KaldiOptions` and `LayerOptions`, but for `channel`, `min_duration`, `use_log_fbank`
            and `use_power`.

    Shape:
        ``(..., samples)`` to ``(..., num_ceps, frames)``.

    Example:
        >>> MFCC(scale=32768)(torch.zeros(16000)).shape
        torch.Size([13, 98])
    """

    def __init__(self, **kaldi_options: Any) -> None:
        options, extras = _options(self, kaldi_options, _MFCC_NAMES)
        n_ceps = whole_number("num_ceps", options.num_ceps, 2 if options.use_energy else 1)
        check_terms(n_ceps, whole_number("num_mel_bins", options.num_mel_bins))
        matrix = dct_matrix(n_ceps, options.num_mel_bins)
        if options.cepstral_lifter:
            matrix = Lifter(length=options.cepstral_lifter).design(n_ceps) @ matrix
        if options.use_energy:
            matrix = matrix[1:]
        elif options.htk_compat:
            matrix = np.concatenate([matrix[1:], np.sqrt(2) * matrix[:1]])
        super().__init__(options, [extras.log(KALDI_FLOOR), Project(matrix)], extras)


def _apply(
    kind: type[_Layer], names: Sequence[str], waveform: Tensor, values: Sequence[Any], named: dict[str, Any]
) -> Tensor:
    known_keys(f"kaldi.{kind.__name__.lower()}", named, names, TypeError)
    if len(values) > len(names) or named.keys() & set(names[: len(values)]):
        raise TypeError(f"kaldi.{kind.__name__.lower()} got too many arguments, or one both by position and by name.")
    options = _plain({**dict(zip(names, values, strict=False)), **named})
    if not isinstance(waveform, Tensor) or waveform.ndim != 2 or (len(waveform) >= 100 and 0 < waveform.shape[1] <= 8):
        found = tuple(waveform.shape) if isinstance(waveform, Tensor) else type(waveform).__name__
        raise ValueError(
            f"waveform must be a (channels, samples) tensor, not {found}. Batches go to kaldi.{kind.__name__}."
        )
    channel = max(whole_number("channel", options.pop("channel", -1), -1, len(waveform) - 1), 0)
    min_duration = number("min_duration", options.pop("min_duration", 0.0))
    dither = number("dither", options.pop("dither", 0.0))
    layer = layer_for(kind, waveform, options)
    if waveform.shape[1] < min_duration * layer.sample_rate:
        return torch.empty(0, device=waveform.device, dtype=waveform.dtype)
    samples = waveform[channel]
    if dither:
        # A function has no mode, so unlike a layer it dithers in inference too, as the original does.
        signal = (
            samples.float() if options.get("scale") is None and samples.dtype is torch.int16 else float_samples(samples)
        )
        samples = signal + dither / (options.get("scale") or 1) * torch.randn_like(signal, dtype=torch.float32)
    return layer(samples).mT.contiguous()


def _signature(names: Sequence[str]) -> inspect.Signature:
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    options = [inspect.Parameter(name, kind, default=_DEFAULTS[name]) for name in names]
    return inspect.Signature([inspect.Parameter("waveform", kind), *options])


@documented
def fbank(waveform: Tensor, *values: Any, **options: Any) -> Tensor:
    """Kaldi's log filterbank energies of one clip, as ``(frames, features)``.

    Args:
        waveform: ``(channels, samples)``.
        **options: Those of `KaldiOptions`, but for `cepstral_lifter` and `num_ceps`.
    """
    return _apply(Fbank, _FBANK_NAMES, waveform, values, options)


@documented
def mfcc(waveform: Tensor, *values: Any, **options: Any) -> Tensor:
    """Kaldi's MFCCs of one clip, as ``(frames, features)``.

    Args:
        waveform: ``(channels, samples)``.
        **options: Those of `KaldiOptions`, but for `use_log_fbank` and `use_power`.
    """
    return _apply(MFCC, _MFCC_NAMES, waveform, values, options)


fbank.__signature__ = _signature(_FBANK_NAMES)  # type: ignore[attr-defined]
mfcc.__signature__ = _signature(_MFCC_NAMES)  # type: ignore[attr-defined]


@documented
def get_mel_banks(
    num_bins: int,
    window_length_padded: int,
    sample_freq: float,
    low_freq: float,
    high_freq: float,
    vtln_low: float,
    vtln_high: float,
    vtln_warp_factor: float,
) -> tuple[Tensor, Tensor]:
    """``torchaudio.compliance.kaldi.get_mel_banks``.

    Args:
        num_bins: The number of bands.
        window_length_padded: The size of the FFT.
        sample_freq: In Hz.
        low_freq: The lowest edge, in Hz.
        high_freq: The highest edge, in Hz. From 0 down, it counts from the Nyquist frequency.
        vtln_low: The warp's lower knee, in Hz.
        vtln_high: Its upper knee, in Hz. Below 0, it counts from the Nyquist frequency.
        vtln_warp_factor: Frequencies between the knees are divided by it.

    Returns:
        The filters, ``(num_bins, window_length_padded // 2)``, without the Nyquist bin; and their centres in Hz,
        ``(num_bins, 1)``.
    """
    size = whole_number("window_length_padded", window_length_padded, 2, MAX_FFT)
    given = {"num_mel_bins": num_bins, "sample_frequency": sample_freq, "low_freq": low_freq, "high_freq": high_freq}
    given |= {"vtln_low": vtln_low, "vtln_high": vtln_high, "vtln_warp": vtln_warp_factor}
    options = KaldiOptions(**_plain(given))
    edges = _edges(options, size // 2)
    weights = _folded_triangles(mel(edges), mel(np.arange(size // 2) * options.sample_frequency / size))
    dtype = torch.get_default_dtype()
    return torch.tensor(weights, dtype=dtype), torch.tensor(edges[1:-1, None], dtype=dtype)
