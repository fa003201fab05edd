"""The transforms that are whole front-ends. They also take `lengths` and `LayerOptions`."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, Unpack

import numpy as np
import torch
from torch import Tensor, nn

from ..._checks import MAX_FFT, choice, flag, known_keys, whole_number
from ...core.banks import BankDesign
from ...core.options import Analysis
from ...core.stream import Stream
from ...core.waveforms import check_layout, float_samples
from ...core.windows import window_values
from ...ops.settings import NONE
from ...stages import Log, Project, Stage
from ...stages.cepstrum import check_terms, dct_matrix
from ...stages.filterbanks import Filterbank
from ...stages.inputs import flat_lengths, whole_lengths
from .._fusing import FusedCall
from .._layer import (
    NO_FLOOR,
    Extras,
    LayerOptions,
    analysis_with,
    call_window_function,
    spread_bins,
    unsupported,
    write_tables,
)
from .._layer_cache import remembering
from .top_db import SharingLayer
from .views import View

_PAD_MODES: dict[str, Any] = {"reflect": "reflect", "constant": "zeros"}
_SPECTROGRAM: dict[str, Any] = {
    "n_fft": 400,
    "win_length": None,
    "hop_length": None,
    "pad": 0,
    "window_fn": torch.hann_window,
    "power": 2.0,
    "normalized": False,
    "wkwargs": None,
    "center": True,
    "pad_mode": "reflect",
    "onesided": None,
}
_MEL: dict[str, Any] = {**_SPECTROGRAM, "f_min": 0.0, "f_max": None, "n_mels": 128, "norm": None, "mel_scale": "htk"}


def _filled(owner: str, given: dict[str, Any] | None, defaults: dict[str, Any]) -> dict[str, Any]:
    """With the window as values, which can be saved where a function cannot."""
    known_keys(owner, given or {}, defaults, TypeError)
    options = {**defaults, **(given or {})}
    length = whole_number(
        "win_length", options["n_fft"] if options["win_length"] is None else options["win_length"], 2, MAX_FFT
    )
    window = options["window_fn"]
    if callable(window):
        window = call_window_function(window, length, **(options["wkwargs"] or {}))
    window = window_values(window, length)
    hop_length = length // 2 if options["hop_length"] is None else options["hop_length"]
    return {**options, "win_length": length, "hop_length": hop_length, "window_fn": window, "wkwargs": None}


def _divisor_of(window: np.ndarray, options: Mapping[str, Any]) -> float:
    """What `normalized` divides the spectrum by. Here it divides the window."""
    if (normalized := options["normalized"]) is False:
        return 1.0
    by_window = normalized is True or choice("normalized", normalized, ("window", "frame_length")) == "window"
    return float(np.linalg.norm(window) if by_window else np.sqrt(options["n_fft"]))


def _analysis(sample_rate: int, options: dict[str, Any]) -> Analysis:
    if options["power"] is None:
        raise unsupported("power", None, "Filters need a real spectrum: use 1.0 or 2.0.")
    window, center = options["window_fn"], flag("center", options["center"])
    return analysis_with(
        sample_rate=sample_rate,
        win_length=options["win_length"],
        hop_length=options["hop_length"],
        n_fft=options["n_fft"],
        window=window / _divisor_of(window, options),
        power=options["power"],
        conventions={
            "framing": "center" if center else "whole_fft",
            "padding": _PAD_MODES[choice("pad_mode", options["pad_mode"], _PAD_MODES)] if center else "reflect",
        },
    )


def _filters(
    analysis: Analysis, design: BankDesign, count: int, f_min: float, f_max: float | None, extras: Extras
) -> Filterbank:
    highest = analysis.sample_rate // 2 if f_max is None else f_max
    return extras.bank({**design, "shape": "hertz_triangle"}, count, f_min, highest, spread_bins(analysis))


def _mel_filters(analysis: Analysis, options: dict[str, Any], extras: Extras) -> Filterbank:
    if options["onesided"] is not None:
        warnings.warn("onesided has no effect on a mel spectrogram, here as in torchaudio.", UserWarning, stacklevel=2)
    choice("mel_scale", options["mel_scale"], ("htk", "slaney"))
    equal_area = options["norm"] is not None and bool(choice("norm", options["norm"], ("slaney",)))
    design: BankDesign = {"spacing": options["mel_scale"], "equal_area": equal_area}
    return _filters(analysis, design, options["n_mels"], options["f_min"], options["f_max"], extras)


def _dct(n_terms: int, n_bands: int, dct_type: int, norm: str | None) -> np.ndarray:
    if dct_type != 2:
        raise unsupported("dct_type", dct_type, "Use 2, as torchaudio requires.")
    check_terms(whole_number("The number of coefficients", n_terms), n_bands)
    return dct_matrix(n_terms, n_bands, norm is not None and bool(choice("norm", norm, ("ortho",))))


def _cepstral_stages(matrix: np.ndarray, natural_log: bool, top_db: float | None, extras: Extras) -> list[Stage]:
    return [*([extras.log(NO_FLOOR, epsilon=1e-6)] if natural_log else extras.decibels(top_db)), Project(matrix)]


class _Transform(SharingLayer):
    # What torchaudio's checkpoints call the window and the filters.
    _KEYS: ClassVar[tuple[str, ...]]
    _kept_in_pickles = frozenset({"_window_divisor"})

    def __init__(
        self, analysis: Analysis, filled: dict[str, Any], filters: Filterbank, stages: Sequence[Stage], extras: Extras
    ) -> None:
        self.pad = whole_number("pad", filled["pad"], 0, MAX_FFT)
        super().__init__(analysis, filters, stages, extras)
        self._filled, self._window_divisor = filled, _divisor_of(filled["window_fn"], filled)

    def _their_tables(self) -> Mapping[str, np.ndarray]:
        window = self.table("window") * self._window_divisor
        return {self._KEYS[0]: window, self._KEYS[1]: self.filterbank.fixed_weights().T}

    def _adopt_table(self, name: str, values: np.ndarray) -> None:
        if name == self._KEYS[0]:
            self._window_divisor = _divisor_of(values, self._filled)
            self._adopt_window(values / self._window_divisor)
        else:
            self._adopt_filters(values.T)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        write_tables(self._their_tables(), destination, prefix, self.window)

    def _spectrogram_view(self, options: Mapping[str, Any]) -> View:
        names = ("pad", "power", "normalized", "center", "pad_mode")
        window = self.window if options["normalized"] is False else self.window * self._window_divisor
        sizes = {name: getattr(self, name) for name in ("n_fft", "win_length", "hop_length")}
        return View("Spectrogram", window=window, onesided=True, **sizes, **{name: options[name] for name in names})

    def _filter_matrix(self) -> Tensor:
        """``(bins, bands)``: the fixed table itself, or today's learned weights."""
        bank: Any = self.filterbank
        return (bank.weights if getattr(bank, "offset", None) is None else bank()[0]).mT

    def _mel_scale_view(self, options: Mapping[str, Any]) -> View:
        return View(
            "MelScale",
            fb=self._filter_matrix,
            sample_rate=self.sample_rate,
            n_stft=self.n_fft // 2 + 1,
            f_max=float(self.sample_rate // 2) if options["f_max"] is None else options["f_max"],
            **{name: options[name] for name in ("n_mels", "f_min", "norm", "mel_scale")},
        )

    def forward(self, waveform: Tensor, lengths: Any = None) -> Tensor:
        if self.pad:
            waveform = float_samples(waveform)
            if lengths is None:
                check_layout(waveform)
            else:
                lengths = flat_lengths(lengths, waveform, 1, "samples").view(waveform.shape[:-1])
                inside = torch.arange(waveform.shape[-1], device=waveform.device) < lengths[..., None]
                waveform, lengths = torch.where(inside, waveform, 0), lengths + 2 * self.pad
            waveform = nn.functional.pad(waveform, (self.pad, self.pad))
        return super().forward(waveform, lengths)

    def output_lengths(self, lengths: Any) -> Any:
        padded = whole_lengths(lengths) + 2 * self.pad
        return super().output_lengths(int(padded) if isinstance(lengths, int) else padded)

    def stream(self) -> Stream:
        if self.pad:
            raise unsupported("In a stream, pad", self.pad, "Use pad=0, and push the zeros yourself.")
        return super().stream()


class _Cepstra(_Transform):
    top_db: float | None

    def _projection(self) -> tuple[Project, float]:
        """And the factor in its matrix: a layer that an earlier release pickled has that of the decibels."""
        is_scaled = type(first := self.stages[0]) is Log and not first.energy_epsilon
        return next(each for each in self.stages if isinstance(each, Project)), 10 / np.log(10) if is_scaled else 1

    def _their_tables(self) -> Mapping[str, np.ndarray]:
        stage, factor = self._projection()
        return {**super()._their_tables(), "dct_mat": stage.table("matrix").T / factor}

    def _adopt_table(self, name: str, values: np.ndarray) -> None:
        stage, factor = self._projection()
        if name != "dct_mat":
            super()._adopt_table(name, values)
        elif not isinstance(stage.matrix, nn.Parameter):
            stage.register_table("matrix", values.T * factor)

    @property
    def dct_mat(self) -> Tensor:
        """``(bands, terms)``, as torchaudio has it."""
        stage, factor = self._projection()
        return stage.matrix.mT if factor == 1 else stage.matrix.mT / factor

    @property
    def amplitude_to_DB(self) -> View:
        """The settings of torchaudio's submodule, to read."""
        return View(
            "AmplitudeToDB",
            stype="power",
            top_db=self.top_db,
            multiplier=10.0,
            amin=1e-10,
            ref_value=1.0,
            db_multiplier=0.0,
        )


class MelSpectrogram(_Transform):
    """``torchaudio.transforms.MelSpectrogram``.

    Args:
        sample_rate: In Hz.
        n_fft: In samples, up to 65,536.
        win_length: In samples, up to `n_fft`, which None stands for.
        hop_length: In samples, or None for half the window.
        f_min: The lowest edge, in Hz.
        f_max: The highest edge, in Hz, or None for half the sample rate.
        pad: The zeros added at each end of an item, from 0 to 65,536.
        n_mels: The number of bands, from 1 to 2,048.
        window_fn: A function of the length, or the window's values. By default ``torch.hann_window``.
        power: The exponent of the magnitudes, above 0 and up to 4.
        normalized: Divides the spectrum by the window's norm for True or ``"window"``, or by the root of `n_fft` for
            ``"frame_length"``.
        wkwargs: Further arguments of `window_fn`.
        center: Centres frame t on sample ``t * hop_length``.
        pad_mode: What lies beyond an item's ends: ``"reflect"``, or ``"constant"`` zeros.
        onesided: It has no effect, as in torchaudio.
        norm: ``"slaney"`` for filters of equal area, or None for a peak of 1.
        mel_scale: ``"htk"`` or ``"slaney"``.
        **options: Those of `LayerOptions`.

    Shape:
        ``(..., samples)`` to ``(..., n_mels, frames)``.

    Example:
        >>> MelSpectrogram(n_mels=40)(torch.zeros(16000)).shape
        torch.Size([40, 81])
    """

    _KEYS = "spectrogram.window", "mel_scale.fb"

    @remembering
    def __init__(
        self,
        sample_rate: int = 16000,
        n_fft: int = 400,
        win_length: int | None = None,
        hop_length: int | None = None,
        f_min: float = 0.0,
        f_max: float | None = None,
        pad: int = 0,
        n_mels: int = 128,
        window_fn: Callable[..., Tensor] | Tensor = torch.hann_window,
        power: float = 2.0,
        normalized: bool | Literal["window", "frame_length"] = False,
        wkwargs: dict[str, Any] | None = None,
        center: bool = True,
        pad_mode: Literal["reflect", "constant"] = "reflect",
        onesided: bool | None = None,
        norm: Literal["slaney"] | None = None,
        mel_scale: Literal["htk", "slaney"] = "htk",
        **options: Unpack[LayerOptions],
    ) -> None:
        given: dict[str, Any] = {"n_fft": n_fft, "win_length": win_length, "hop_length": hop_length}
        given |= {"pad": pad, "window_fn": window_fn}
        given |= {"power": power, "normalized": normalized, "wkwargs": wkwargs, "center": center, "pad_mode": pad_mode}
        given |= {"onesided": onesided, "f_min": f_min, "f_max": f_max, "n_mels": n_mels, "norm": norm}
        filled, extras = _filled("MelSpectrogram", {**given, "mel_scale": mel_scale}, _MEL), Extras.of(self, options)
        analysis = _analysis(sample_rate, filled)
        filters = _mel_filters(analysis, filled, extras)
        super().__init__(analysis, filled, filters, [], extras)
        self.n_mels, self.f_min, self.f_max, self.power, self.normalized = n_mels, f_min, f_max, power, normalized
        self._replace_arguments(window_fn=filled["window_fn"], wkwargs=None)

    def _fused_call(self, waveform: Tensor) -> FusedCall | None:
        plan = self._plan()
        if self.pad or self.dither or self.resampler or self.time_major or not self._gives_float32():
            return None
        if not plan.is_one_launch or plan.settings.compression != NONE or plan.bands.linear:
            return None
        return FusedCall(plan.bands.operands(self, self._flat_batch(waveform, None)[0], None), plan.settings)

    @property
    def spectrogram(self) -> View:
        """The settings and the window of torchaudio's submodule, to read."""
        return self._spectrogram_view(self._filled)

    @property
    def mel_scale(self) -> View:
        """The settings and the filters, ``fb``, of torchaudio's submodule, to read."""
        return self._mel_scale_view(self._filled)


class MFCC(_Cepstra):
    """``torchaudio.transforms.MFCC``.

    Args:
        sample_rate: In Hz.
        n_mfcc: The number of terms, from 1 to the number of bands.
        dct_type: Only 2.
        norm: ``"ortho"`` for an orthonormal DCT, or None.
        log_mels: Takes the natural log in place of decibels.
        melkwargs: A dict of the arguments of `MelSpectrogram`, from `n_fft` to `mel_scale`.
        top_db: The range kept below the peak, in dB. None allows streaming. torchaudio fixes it at 80.
        share_top_db: Takes one peak for the rows of ``(..., rows, samples)``, as torchaudio does. With `lengths`, or
            with False, each waveform has its own.
        **options: Those of `LayerOptions`.

    Shape:
        ``(..., samples)`` to ``(..., n_mfcc, frames)``.

    Example:
        >>> MFCC(n_mfcc=13, melkwargs={"n_mels": 40})(torch.zeros(16000)).shape
        torch.Size([13, 81])
    """

    _KEYS = "MelSpectrogram.spectrogram.window", "MelSpectrogram.mel_scale.fb"

    @remembering
    def __init__(
        self,
        sample_rate: int = 16000,
        n_mfcc: int = 40,
        dct_type: int = 2,
        norm: Literal["ortho"] | None = "ortho",
        log_mels: bool = False,
        melkwargs: dict[str, Any] | None = None,
        *,
        top_db: float | None = 80.0,
        share_top_db: bool = True,
        **options: Unpack[LayerOptions],
    ) -> None:
        filled, extras = _filled("melkwargs", melkwargs, _MEL), Extras.of(self, options)
        analysis = _analysis(sample_rate, filled)
        filters = _mel_filters(analysis, filled, extras)
        matrix = _dct(n_mfcc, filters.n_bands, dct_type, norm)
        stages = _cepstral_stages(matrix, flag("log_mels", log_mels), top_db, extras)
        super().__init__(analysis, filled, filters, stages, extras)
        self.n_mfcc, self.dct_type, self.norm, self.log_mels, self.top_db = n_mfcc, dct_type, norm, log_mels, top_db
        self._shares_top_db = flag("share_top_db", share_top_db) and top_db is not None and not log_mels
        self._replace_arguments(melkwargs=filled)

    @property
    def MelSpectrogram(self) -> View:
        """The settings and the tables of torchaudio's submodule, to read."""
        names = ("n_fft", "win_length", "hop_length", "pad", "power", "normalized", "n_mels", "f_min", "f_max")
        return View(
            "MelSpectrogram",
            sample_rate=self.sample_rate,
            spectrogram=self._spectrogram_view(self._filled),
            mel_scale=self._mel_scale_view(self._filled),
            **{name: self._filled[name] for name in names},
        )


class LFCC(_Cepstra):
    """``torchaudio.transforms.LFCC``: cepstra of filters that are evenly spaced in Hz.

    Args:
        sample_rate: In Hz.
        n_filter: The number of bands, from 1 to 2,048.
        f_min: The lowest edge, in Hz.
        f_max: The highest edge, in Hz, or None for half the sample rate.
        n_lfcc: The number of terms, from 1 to `n_filter`.
        dct_type: Only 2.
        norm: ``"ortho"`` for an orthonormal DCT, or None.
        log_lf: Takes the natural log in place of decibels.
        speckwargs: A dict of those arguments of `MelSpectrogram` that do not concern the filters.
        top_db: The range kept below the peak, in dB. None allows streaming. torchaudio fixes it at 80.
        share_top_db: Takes one peak for the rows of ``(..., rows, samples)``, as torchaudio does. With `lengths`, or
            with False, each waveform has its own.
        **options: Those of `LayerOptions`.

    Shape:
        ``(..., samples)`` to ``(..., n_lfcc, frames)``.

    Example:
        >>> LFCC()(torch.zeros(16000)).shape
        torch.Size([40, 81])
    """

    _KEYS = "Spectrogram.window", "filter_mat"

    @remembering
    def __init__(
        self,
        sample_rate: int = 16000,
        n_filter: int = 128,
        f_min: float = 0.0,
        f_max: float | None = None,
        n_lfcc: int = 40,
        dct_type: int = 2,
        norm: Literal["ortho"] | None = "ortho",
        log_lf: bool = False,
        speckwargs: dict[str, Any] | None = None,
        *,
        top_db: float | None = 80.0,
        share_top_db: bool = True,
        **options: Unpack[LayerOptions],
    ) -> None:
        filled, extras = _filled("speckwargs", speckwargs, _SPECTROGRAM), Extras.of(self, options)
        if filled["onesided"] is False:
            raise unsupported("onesided", False, "The filters cover one side of the spectrum.")
        analysis = _analysis(sample_rate, filled)
        filters = _filters(analysis, {"spacing": "linear"}, n_filter, f_min, f_max, extras)
        matrix = _dct(n_lfcc, n_filter, dct_type, norm)
        stages = _cepstral_stages(matrix, flag("log_lf", log_lf), top_db, extras)
        super().__init__(analysis, filled, filters, stages, extras)
        self.n_filter, self.n_lfcc, self.log_lf, self.top_db = n_filter, n_lfcc, log_lf, top_db
        self.dct_type, self.norm = dct_type, norm
        self.f_min, self.f_max = f_min, float(self.sample_rate // 2) if f_max is None else f_max
        self._shares_top_db = flag("share_top_db", share_top_db) and top_db is not None and not log_lf
        self._replace_arguments(speckwargs=filled)

    @property
    def Spectrogram(self) -> View:
        """The settings and the window of torchaudio's submodule, to read."""
        return self._spectrogram_view(self._filled)

    @property
    def filter_mat(self) -> Tensor:
        """``(bins, filters)``, as torchaudio has it."""
        return self._filter_matrix()
