"""HTK's features, from an HCopy config."""

import math
import re
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, Unpack

import numpy as np
from torch import Tensor

from .._checks import choice, known_keys, number, whole_number
from .._docstrings import documented
from .._files.paths import StrPath, read_lines
from ..core.options import Analysis, checked_rate
from ..ops.reference.band_shapes import mel_edges
from ..ops.reference.sequences import mask_padding
from ..ops.runtime.sizes import next_power_of_two
from ..stages import Append, Branches, Lifter, Normalize, Project, Select, Stage
from ..stages.cepstrum import check_terms, dct_matrix
from ..stages.filterbanks import Filterbank, check_size
from ..stages.temporal import TemporalFilter, regression_taps
from ._energy import EnergyFrontEnd
from ._layer import Extras, LayerOptions, analysis_with, fft_bins, unsupported

__all__ = ["HCopy", "from_config"]

_DEFAULTS: dict[str, Any] = {
    "TARGETKIND": "",
    "SOURCERATE": 0.0,
    "TARGETRATE": 0.0,
    "WINDOWSIZE": 256000.0,
    "ZMEANSOURCE": False,
    "PREEMCOEF": 0.97,
    "USEHAMMING": True,
    "USEPOWER": False,
    "NUMCHANS": 20,
    "LOFREQ": -1.0,
    "HIFREQ": -1.0,
    "WARPFREQ": 1.0,
    "WARPLCUTOFF": 0.0,
    "WARPUCUTOFF": 0.0,
    "NUMCEPS": 12,
    "CEPLIFTER": 22,
    "RAWENERGY": True,
    "ENORMALISE": True,
    "ESCALE": 0.1,
    "SILFLOOR": 50.0,
    "DELTAWINDOW": 2,
    "ACCWINDOW": 2,
    "THIRDWINDOW": 2,
}
# Accepted only at the value that switches them off.
_SWITCHED_OFF = {
    "SOURCEKIND": "WAVEFORM", "ADDDITHER": 0.0, "SIMPLEDIFFS": False, "DOUBLEFFT": False,
    "V1COMPAT": False, "USESILDET": False, "CEPSCALE": 1.0,
}  # fmt: skip
# These say how files are stored, so they change no feature.
_IDLE = (
    "SOURCEFORMAT", "TARGETFORMAT", "BYTEORDER", "NATURALREADORDER", "NATURALWRITEORDER", "SAVEWITHCRC",
    "SAVECOMPRESSED", "TRACE",
)  # fmt: skip
_BASE_KINDS = {"MFCC": 6, "FBANK": 7, "MELSPEC": 8}
_QUALIFIERS = {"E": 0o100, "D": 0o400, "A": 0o1000, "Z": 0o4000, "0": 0o20000, "T": 0o100000}
_LINE = re.compile(r"(?:\w+\s*:\s*)?(\w+)\s*=\s*(\S.*)")


def _parsed(name: str, value: Any, like: Any) -> Any:
    text = str(value).strip().strip("\"'").upper()
    if isinstance(like, bool):
        return choice(name, text, ("T", "F", "TRUE", "FALSE")).startswith("T")
    if isinstance(like, str):
        return text
    try:
        figure = number(name, float(text), -1, 1e12)
    except ValueError:
        raise ValueError(f"{name} must be a number from -1 to 1e12, not {value!r}.") from None
    return whole_number(name, int(figure) if figure.is_integer() else figure, 0) if isinstance(like, int) else figure


def _settings(config: Mapping[str, Any]) -> SimpleNamespace:
    if not isinstance(config, Mapping):
        raise TypeError(f"config must be a dict of HCopy's settings, not {config!r}. For a file, use htk.from_config.")
    given = {str(name).upper(): value for name, value in config.items()}
    if "TARGETKIND" in given:
        # First, because another kind brings settings of its own, and they are not the cause.
        _kind(_parsed("TARGETKIND", given["TARGETKIND"], ""))
    known_keys("torchcep's HCopy", given, [*_DEFAULTS, *_SWITCHED_OFF, *_IDLE])
    for name, off in _SWITCHED_OFF.items():
        if name in given and _parsed(name, given[name], off) != off:
            raise unsupported(name, given[name], "Leave it out.")
    if missing := [name for name in ("TARGETKIND", "TARGETRATE") if name not in given]:
        raise ValueError(f"The HCopy config must set {' and '.join(missing)}.")
    return SimpleNamespace(**{name: _parsed(name, given.get(name, like), like) for name, like in _DEFAULTS.items()})


def _kind(target: str) -> tuple[str, set[str]]:
    base, *letters = target.split("_")
    qualifiers = set(letters) - {"K", "C"}
    orders_are_whole = all(lower in qualifiers for lower, higher in ("DA", "AT") if higher in qualifiers)
    if (
        base not in _BASE_KINDS
        or qualifiers - _QUALIFIERS.keys()
        or not orders_are_whole
        or ("0" in qualifiers and base != "MFCC")
    ):
        raise unsupported(
            "TARGETKIND",
            target,
            f"{base} is not offered. " * (base not in _BASE_KINDS)
            + "Use MFCC, FBANK or MELSPEC, with _E, _Z, _D, _D_A, _D_A_T, and _0 for MFCC.",
        )
    return base, qualifiers


def _warped(edges: np.ndarray, config: SimpleNamespace) -> np.ndarray:
    """Frequencies between two knees are divided by WARPFREQ; straight lines join the knees to the ends."""
    warp = number("WARPFREQ", config.WARPFREQ, 0.5, 2)
    knees = np.array([config.WARPLCUTOFF, config.WARPUCUTOFF]) * 2 / (1 + 1 / warp)
    before, after = ([edges[0], *inner, edges[-1]] for inner in (knees, knees / warp))
    if (np.diff([before, after]) <= 0).any():
        raise ValueError(
            f"WARPFREQ={warp:g} needs WARPLCUTOFF and WARPUCUTOFF that lie, in order and once warped, strictly within "
            f"{edges[0]:g} to {edges[-1]:g} Hz."
        )
    return np.interp(edges, before, after)


def _filters(config: SimpleNamespace, analysis: Analysis, extras: Extras) -> Filterbank:
    sample_rate, n_fft, bins = analysis.sample_rate, analysis.settings.n_fft, fft_bins(analysis)
    low, high = max(config.LOFREQ, 0), sample_rate / 2 if config.HIFREQ < 0 else config.HIFREQ
    if low >= high:
        raise ValueError(f"LOFREQ, {low:g}, must be below HIFREQ, {high:g}.")
    check_size(whole_number("NUMCHANS", config.NUMCHANS), len(bins))
    edges = mel_edges(config.NUMCHANS, low, high)
    # HTK leaves out the bins nearest to both limits.
    first, last = int(low * n_fft / sample_rate + 1.5), min(int(high * n_fft / sample_rate + 0.5), n_fft // 2)
    used = (np.arange(len(bins)) >= first) & (np.arange(len(bins)) < last)
    return extras.bank_on(
        "mel_triangle", edges if config.WARPFREQ == 1 else _warped(edges, config), bins, used_bins=used
    )


def _cepstral_matrix(config: SimpleNamespace, with_c0: bool) -> np.ndarray:
    terms = whole_number("NUMCEPS", config.NUMCEPS) + 1
    check_terms(terms - 1, config.NUMCHANS)
    matrix = dct_matrix(terms, config.NUMCHANS)
    if config.CEPLIFTER:
        matrix = Lifter(length=config.CEPLIFTER).design(terms) @ matrix
    return np.concatenate([matrix[1:], np.sqrt(2) * matrix[: int(with_c0)]])


class NormalizeLogEnergy(Stage, internal=True):
    context = None
    streaming_form = "ENORMALISE = F, as HTK requires for live audio"

    def __init__(self, scale: float, floor_db: float) -> None:
        super().__init__()
        self._scale, self._depth = scale, floor_db * math.log(10) / 10

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        peak = mask_padding(values, lengths, -1e30).amax(-1, keepdim=True)
        return 1 - self._scale * (peak - values).clamp(0.0, self._depth)


def _normalizing_stages(config: SimpleNamespace, qualifiers: set[str], n_static: int) -> list[Stage]:
    """_Z leaves the energy alone, and ENORMALISE all else."""
    static: list[Stage] = [Normalize(variance=False)] if "Z" in qualifiers else []
    if "E" not in qualifiers:
        return static
    energy = [NormalizeLogEnergy(config.ESCALE, config.SILFLOOR)] if config.ENORMALISE else []
    return [Branches([Select(0, n_static), *static], [Select(n_static, n_static + 1), *energy])]


def _delta_stages(config: SimpleNamespace, qualifiers: set[str]) -> list[Stage]:
    stages: list[Stage] = []
    for order, width in (("T", config.THIRDWINDOW), ("A", config.ACCWINDOW), ("D", config.DELTAWINDOW)):
        if order in qualifiers:
            stages = [Append(TemporalFilter(regression_taps(width)), *stages)]
    return stages


class HCopy(EnergyFrontEnd):
    """What HCopy makes of audio in [-1, 1], or of int16, under a dict of its settings.

    Args:
        config: HCopy's settings by name. TARGETKIND and TARGETRATE are required.
        sample_rate: In Hz. It stands in where the config has no SOURCERATE.
        **options: Those of `LayerOptions`.

    Shape:
        ``(..., samples)`` to ``(..., n_features, frames)``.

    Example:
        >>> HCopy({"TARGETKIND": "MFCC_0_D_A", "TARGETRATE": 100000}).n_features
        39
    """

    def __init__(self, config: Mapping[str, Any], sample_rate: int = 16000, **options: Unpack[LayerOptions]) -> None:
        settings, extras = _settings(config), Extras.of(self, options)
        base, qualifiers = _kind(settings.TARGETKIND)
        rate = checked_rate(round(1e7 / settings.SOURCERATE) if settings.SOURCERATE > 0 else sample_rate)
        length, hop = (int(time * rate / 1e7) for time in (settings.WINDOWSIZE, settings.TARGETRATE))
        analysis = analysis_with(
            sample_rate=rate,
            win_length=length,
            hop_length=hop,
            n_fft=next_power_of_two(length),
            window="hamming" if settings.USEHAMMING else "rectangular",
            preemphasis=number("PREEMCOEF", settings.PREEMCOEF, 0, 1),
            remove_dc=settings.ZMEANSOURCE,
            power=2.0 if settings.USEPOWER else 1.0,
            conventions={"input_scale": 32768},
        )
        filters = _filters(settings, analysis, extras)
        stages: list[Stage] = [] if base == "MELSPEC" else [extras.log(1.0)]
        n_static = filters.n_bands
        if base == "MFCC":
            stages.append(Project(matrix := _cepstral_matrix(settings, "0" in qualifiers)))
            n_static = len(matrix)
        super().__init__(
            analysis,
            filters,
            [*stages, *_normalizing_stages(settings, qualifiers, n_static), *_delta_stages(settings, qualifiers)],
            extras,
            energy="last" if "E" in qualifiers else None,
            raw=settings.RAWENERGY,
            floor=1e-10,
        )
        kind = _BASE_KINDS[base] + sum(_QUALIFIERS[letter] for letter in qualifiers)
        # Further stages make features of no kind that HTK knows.
        self.parameter_kind = None if extras.stages else kind


@documented
def from_config(
    path_or_dict: StrPath | Mapping[str, Any], sample_rate: int = 16000, **options: Unpack[LayerOptions]
) -> HCopy:
    """Builds the layer from an HCopy config file, or from a dict of its settings.

    Args:
        path_or_dict: The file, or the dict.
        sample_rate: In Hz. It stands in where the config has no SOURCERATE.
        **options: Those of `LayerOptions`.
    """
    if isinstance(path_or_dict, Mapping):
        return HCopy(dict(path_or_dict), sample_rate, **options)
    config = {}
    for line_number, line in read_lines(path_or_dict):
        if line.lower().startswith("#include"):
            raise ValueError(f"{path_or_dict}, line {line_number}: #include is not supported. Join the files.")
        if setting := line.partition("#")[0].strip():
            if not (match := _LINE.fullmatch(setting)):
                raise ValueError(f"{path_or_dict}, line {line_number}: expected NAME = VALUE, not {line!r}.")
            config[match[1].upper()] = match[2]
    return HCopy(config, sample_rate, **options)
