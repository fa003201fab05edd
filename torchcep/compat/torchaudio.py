"""torchaudio's transforms, with the same arguments, defaults and shapes. They also take `lengths`.

One result differs on purpose: ``top_db`` applies to each waveform by itself, where torchaudio shares one peak
among the rows of a ``(batch, samples)`` input, and among the channels of an item.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import MAX_FFT, choice, flag, known_keys, whole_number
from ..core.base import BaseFrontEnd
from ..core.options import Analysis, checked_rate, frame_settings, like_stft, window_values
from ..core.stream import Stream
from ..core.waveforms import check_layout, float_samples
from ..ops.settings import REFLECT, ZEROS
from ..stages import Log, Project, Rescale, Stage
from ..stages.cepstrum import check_terms, dct_matrix
from ..stages.inputs import flat_lengths, whole_lengths
from ._shared import call_window_function, decibel_stages, hertz_triangles, lenient_filterbank, unsupported

__all__ = ["LFCC", "MFCC", "MelSpectrogram", "replace_torchaudio"]

Model = TypeVar("Model", bound=nn.Module)

_PAD_MODES = {"reflect": REFLECT, "constant": ZEROS}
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
# Wide enough for a checkpoint that was saved in bfloat16.
_TABLE_TOLERANCE = 5e-3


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


def _analysis(sample_rate: int, options: dict[str, Any]) -> Analysis:
    if options["power"] is None:
        raise unsupported("power", None, "Filters need a real spectrum: use 1.0 or 2.0.")
    settings = frame_settings(options["win_length"], options["hop_length"], options["n_fft"], options["power"])
    settings = like_stft(settings, flag("center", options["center"]))
    window, normalized = options["window_fn"], options["normalized"]
    if normalized is not False:
        by_window = normalized is True or choice("normalized", normalized, ("window", "frame_length")) == "window"
        window = window / (np.linalg.norm(window) if by_window else np.sqrt(settings.n_fft))
    padding = _PAD_MODES[choice("pad_mode", options["pad_mode"], _PAD_MODES)]
    return Analysis(checked_rate(sample_rate), settings._replace(padding=padding), window)


def _filters(
    analysis: Analysis, scale: str, count: int, f_min: float, f_max: float | None, equal_area: bool
) -> np.ndarray:
    highest = analysis.sample_rate // 2
    bins = np.linspace(0, highest, analysis.settings.n_bins)
    return hertz_triangles(scale, count, f_min, highest if f_max is None else f_max, bins, equal_area)


def _mel_filters(analysis: Analysis, options: dict[str, Any]) -> np.ndarray:
    if options["onesided"] is not None:
        warnings.warn("onesided has no effect on a mel spectrogram, here as in torchaudio.", UserWarning, stacklevel=3)
    scale = choice("mel_scale", options["mel_scale"], ("htk", "slaney"))
    equal_area = options["norm"] is not None and bool(choice("norm", options["norm"], ("slaney",)))
    return _filters(analysis, scale, options["n_mels"], options["f_min"], options["f_max"], equal_area)


def _dct(n_terms: int, n_bands: int, dct_type: int, norm: str | None) -> np.ndarray:
    if dct_type != 2:
        raise unsupported("dct_type", dct_type, "Use 2, as torchaudio requires.")
    check_terms(whole_number("The number of coefficients", n_terms), n_bands)
    return dct_matrix(n_terms, n_bands, norm is not None and bool(choice("norm", norm, ("ortho",))))


def _cepstral_stages(matrix: np.ndarray, natural_log: bool, top_db: float | None) -> list[Stage]:
    return [Rescale(1.0, 1e-6), Log(floor=1e-30), Project(matrix)] if natural_log else decibel_stages(top_db, matrix)


class _Transform(BaseFrontEnd):
    """`tables` are the buffers that torchaudio keeps in its checkpoints, by their names there."""

    def __init__(
        self,
        analysis: Analysis,
        pad: int,
        filters: np.ndarray,
        stages: Sequence[Stage],
        tables: dict[str, np.ndarray],
        output_dtype: torch.dtype | str | None,
    ) -> None:
        super().__init__(analysis, lenient_filterbank(filters), stages, output_dtype=output_dtype)
        self.pad, self._torchaudio_tables = whole_number("pad", pad, 0, MAX_FFT), tables

    def _record(self, **resolved: Any) -> None:
        """Replaces arguments that may hold a function, which could be neither pickled nor saved."""
        self._call = [], {**self.arguments(), **resolved}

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

    def _take_tables(self, state: dict[str, Any], prefix: str) -> list[str]:
        """Removes torchaudio's buffers from `state`, and returns the names of those that differ from ours."""
        differing = []
        for name, ours in self._torchaudio_tables.items():
            if (theirs := state.pop(prefix + name, None)) is not None and not theirs.is_meta:
                values = theirs.detach().cpu().double().numpy()
                if (
                    values.shape != ours.shape
                    or not np.abs(values - ours).max() <= _TABLE_TOLERANCE * np.abs(ours).max()
                ):
                    differing.append(prefix + name)
        return differing

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any) -> None:
        if differing := self._take_tables(state, prefix):
            rest[-1].append(f"{', '.join(differing)}: the checkpoint's values are not those of this layer's arguments.")
        super()._load_from_state_dict(state, prefix, metadata, *rest)


class MelSpectrogram(_Transform):
    """``torchaudio.transforms.MelSpectrogram``. `window_fn` may also be the window's values."""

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
        normalized: bool | str = False,
        wkwargs: dict[str, Any] | None = None,
        center: bool = True,
        pad_mode: str = "reflect",
        onesided: bool | None = None,
        norm: str | None = None,
        mel_scale: str = "htk",
        *,
        output_dtype: torch.dtype | str | None = None,
    ) -> None:
        given: dict[str, Any] = {"n_fft": n_fft, "win_length": win_length, "hop_length": hop_length}
        given |= {"pad": pad, "window_fn": window_fn}
        given |= {"power": power, "normalized": normalized, "wkwargs": wkwargs, "center": center, "pad_mode": pad_mode}
        given |= {"onesided": onesided, "f_min": f_min, "f_max": f_max, "n_mels": n_mels, "norm": norm}
        options = _filled("MelSpectrogram", {**given, "mel_scale": mel_scale}, _MEL)
        analysis = _analysis(sample_rate, options)
        filters = _mel_filters(analysis, options)
        super().__init__(
            analysis,
            pad,
            filters,
            [],
            {"spectrogram.window": options["window_fn"], "mel_scale.fb": filters.T},
            output_dtype,
        )
        self.n_mels, self.f_min, self.f_max, self.power, self.normalized = n_mels, f_min, f_max, power, normalized
        self._record(window_fn=options["window_fn"], wkwargs=None)


class MFCC(_Transform):
    """``torchaudio.transforms.MFCC``. `top_db`, fixed at 80 there, is an argument here; None allows streaming."""

    def __init__(
        self,
        sample_rate: int = 16000,
        n_mfcc: int = 40,
        dct_type: int = 2,
        norm: str | None = "ortho",
        log_mels: bool = False,
        melkwargs: dict[str, Any] | None = None,
        *,
        top_db: float | None = 80.0,
        output_dtype: torch.dtype | str | None = None,
    ) -> None:
        options = _filled("melkwargs", melkwargs, _MEL)
        analysis = _analysis(sample_rate, options)
        filters = _mel_filters(analysis, options)
        matrix = _dct(n_mfcc, len(filters), dct_type, norm)
        tables = {"MelSpectrogram.spectrogram.window": options["window_fn"], "MelSpectrogram.mel_scale.fb": filters.T}
        stages = _cepstral_stages(matrix, flag("log_mels", log_mels), top_db)
        super().__init__(analysis, options["pad"], filters, stages, {**tables, "dct_mat": matrix.T}, output_dtype)
        self.n_mfcc, self.dct_type, self.norm, self.log_mels, self.top_db = n_mfcc, dct_type, norm, log_mels, top_db
        self._record(melkwargs=options)


class LFCC(_Transform):
    """``torchaudio.transforms.LFCC``. `top_db` is as in `MFCC`."""

    def __init__(
        self,
        sample_rate: int = 16000,
        n_filter: int = 128,
        f_min: float = 0.0,
        f_max: float | None = None,
        n_lfcc: int = 40,
        dct_type: int = 2,
        norm: str | None = "ortho",
        log_lf: bool = False,
        speckwargs: dict[str, Any] | None = None,
        *,
        top_db: float | None = 80.0,
        output_dtype: torch.dtype | str | None = None,
    ) -> None:
        options = _filled("speckwargs", speckwargs, _SPECTROGRAM)
        if options["onesided"] is False:
            raise unsupported("onesided", False, "The filters cover one side of the spectrum.")
        analysis = _analysis(sample_rate, options)
        filters = _filters(analysis, "linear", n_filter, f_min, f_max, equal_area=False)
        matrix = _dct(n_lfcc, n_filter, dct_type, norm)
        tables = {"Spectrogram.window": options["window_fn"], "filter_mat": filters.T, "dct_mat": matrix.T}
        super().__init__(
            analysis,
            options["pad"],
            filters,
            _cepstral_stages(matrix, flag("log_lf", log_lf), top_db),
            tables,
            output_dtype,
        )
        self.n_filter, self.n_lfcc, self.log_lf, self.top_db = n_filter, n_lfcc, log_lf, top_db
        self._record(speckwargs=options)


def _spectrogram_options(spectrogram: Any) -> dict[str, Any]:
    names = ("n_fft", "win_length", "hop_length", "pad", "power", "normalized", "center", "pad_mode")
    return {"window_fn": spectrogram.window, **{name: getattr(spectrogram, name) for name in names}}


def _mel_options(mel: Any) -> dict[str, Any]:
    names = ("f_min", "f_max", "n_mels", "norm", "mel_scale")
    return {**_spectrogram_options(mel.spectrogram), **{name: getattr(mel.mel_scale, name) for name in names}}


def _counterpart(old: Any) -> _Transform | None:
    """Classes are known by name, so that torchaudio need not be imported. A subclass may compute something else."""
    name = type(old).__name__ if type(old).__module__.startswith("torchaudio.") else None
    if name == "MelSpectrogram":
        return MelSpectrogram(old.sample_rate, **_mel_options(old))
    if name == "MFCC":
        cepstral = old.n_mfcc, old.dct_type, old.norm, old.log_mels, _mel_options(old.MelSpectrogram)
        return MFCC(old.sample_rate, *cepstral, top_db=old.amplitude_to_DB.top_db)
    if name == "LFCC":
        cepstral = old.n_lfcc, old.dct_type, old.norm, old.log_lf, _spectrogram_options(old.Spectrogram)
        return LFCC(old.sample_rate, old.n_filter, old.f_min, old.f_max, *cepstral, top_db=old.amplitude_to_DB.top_db)
    return None


def _replacement(old: nn.Module, path: str) -> nn.Module | None:
    new = _counterpart(old)
    if new is not None:
        if differing := new._take_tables(old.state_dict(), "") or [name for name, _ in old.named_parameters()]:
            raise ValueError(f"Cannot replace {path or 'the model'}: {', '.join(differing)} was changed or is learned.")
        like = next(old.buffers())
        new.to(like.device, like.dtype).train(old.training)
    return new


def replace_torchaudio(model: Model) -> Model:
    """Swaps each MelSpectrogram, MFCC and LFCC in `model` for ours, and returns the model.

    If one cannot be swapped, none is. A model that is itself such a transform gives its replacement.
    """
    swaps: dict[str, nn.Module] = {}
    made: dict[nn.Module, nn.Module | None] = {}
    for path, module in model.named_modules(remove_duplicate=False):
        if not any(path.startswith(f"{outer}.") or not outer for outer in swaps):
            new = made[module] = made.get(module) or _replacement(module, path)
            if new is not None:
                swaps[path] = new
    if "" in swaps:
        return swaps[""]  # type: ignore[return-value]
    for path, new in swaps.items():
        model.set_submodule(path, new)
    return model
