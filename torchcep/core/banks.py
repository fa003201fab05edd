"""The ``filterbank`` argument: a name, a design, or a matrix of one's own."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

import numpy as np
from torch import Tensor

from .._checks import choice, flag, known_keys, whole_number
from ..modules.arguments import as_array
from ..ops.reference.band_shapes import SHAPES, SPACINGS
from ..stages.filterbanks import EdgeFilterbank, Filterbank, check_size, warn_of_empty_filters
from .options import DEFAULT_F_MIN, Analysis, Options, frequency_range


class BankDesign(TypedDict, total=False):
    """A value of the ``filterbank`` argument, as a dict. The defaults are those of ``"mel"``.

    Attributes:
        spacing: The scale on which the edges are evenly spaced: ``"htk"`` (the default), ``"slaney"``, ``"erb"``,
            ``"linear"``, or ``"log"``, on which musical notes are.
        shape: ``"mel_triangle"`` (the default) is straight on HTK's scale, and ``"hertz_triangle"`` in Hz.
            ``"symmetric_triangle"`` is SpeechBrain's. The others stand on the inner edges: ``"gammatone"``;
            ``"digital_gammatone"``, which is Slaney's; ``"gabor"``, a Gaussian; and ``"sinc"``, a windowed band-pass.
        equal_area: Divides each triangle by half its width in Hz, as Slaney does. By default its peak is 1.
        allow_empty: Only warns of a filter that holds no FFT bin, where the default is to refuse it.
    """

    spacing: Literal["htk", "slaney", "erb", "linear", "log"]
    shape: Literal[
        "mel_triangle", "hertz_triangle", "symmetric_triangle", "gammatone", "digital_gammatone", "gabor", "sinc"
    ]
    equal_area: bool
    allow_empty: bool


BankName = Literal["mel", "gammatone", "digital_gammatone", "gabor", "sinc", "slaney", "htk_hz"]
Bank = BankName | BankDesign | Tensor | np.ndarray | Sequence[Sequence[float]]

NAMED_BANKS: dict[str, BankDesign] = {
    "mel": {"spacing": "htk", "shape": "mel_triangle", "equal_area": False, "allow_empty": False},
    "gammatone": {"spacing": "erb", "shape": "gammatone"},
    "digital_gammatone": {"spacing": "erb", "shape": "digital_gammatone"},
    "gabor": {"shape": "gabor"},
    "sinc": {"shape": "sinc"},
    "slaney": {"spacing": "slaney", "shape": "hertz_triangle", "equal_area": True},
    "htk_hz": {"shape": "hertz_triangle"},
}


def is_matrix(bank: Bank) -> bool:
    return not isinstance(bank, str | Mapping)


def _design(bank: Any) -> BankDesign:
    given = NAMED_BANKS[choice("filterbank", bank, NAMED_BANKS)] if isinstance(bank, str) else bank
    known_keys("filterbank", given, BankDesign.__annotations__)
    design = NAMED_BANKS["mel"] | given
    choice("spacing", design["spacing"], SPACINGS)
    choice("shape", design["shape"], SHAPES)
    if flag("equal_area", design["equal_area"]) and design["shape"] not in ("mel_triangle", "hertz_triangle"):
        raise ValueError(f"equal_area=True is not defined for shape={design['shape']!r}.")
    flag("allow_empty", design["allow_empty"])
    return design


def _given_edges(options: Options) -> np.ndarray:
    if isinstance(options["edges"], str):
        raise ValueError(
            f"edges={options['edges']!r} must be frequencies in Hz. Training designs 'tuned' or 'entropic' edges from "
            "its data, and saves the front-end; in Python, use torchcep.tune or torchcep.design_entropic_filterbank."
        )
    edges = as_array("edges", options["edges"], is_learned=options["learn_edges"])
    f_min, f_max = frequency_range(options, 0.0)
    if len(edges) < 3 or (np.diff(edges) <= 0).any():
        raise ValueError("edges must be at least three frequencies, each above the one before.")
    # Edges that went through float32 may miss a bound by a rounding.
    if edges[0] < f_min * (1 - 1e-6) or edges[-1] > f_max * (1 + 1e-6):
        raise ValueError(f"edges run from {edges[0]:g} to {edges[-1]:g} Hz, outside {f_min:g} to {f_max:g} Hz.")
    return edges


def _own_matrix(matrix: Any, options: Options, n_bins: int) -> Filterbank:
    named: Mapping[str, Any] = options
    if (
        given := [name for name in ("edges", "f_min", "f_max") if named[name] is not None]
        + ["learn_edges"] * named["learn_edges"]
    ):
        raise ValueError(f"A filterbank given as a matrix has no edges, so {given[0]} cannot apply. Leave it out.")
    weights = as_array("filterbank", matrix, (2,))
    if weights.shape[1] != n_bins:
        raise ValueError(
            f"filterbank has shape {weights.shape}, but must be (bands, {n_bins}), a column for each FFT bin. "
            "Transpose it, or change n_fft."
        )
    check_size(*weights.shape)
    return warn_of_empty_filters(Filterbank(weights))


def make_filterbank(bank: Bank, n_mels: int, options: Options, analysis: Analysis) -> Filterbank:
    n_fft, learn = analysis.settings.n_fft, flag("learn_edges", options["learn_edges"])
    bins = np.fft.rfftfreq(n_fft, 1 / analysis.sample_rate)
    if is_matrix(bank):
        return _own_matrix(bank, options, len(bins))
    design = _design(bank)
    if options["edges"] is None:
        edges = SPACINGS[design["spacing"]](whole_number("n_mels", n_mels), *frequency_range(options, DEFAULT_F_MIN))
    else:
        edges = _given_edges(options)
    n_bands, remedy = len(edges) - 2, "Lower n_mels or raise n_fft."
    check_size(n_bands, len(bins))
    if n_bands > len(bins) and not design["allow_empty"]:
        raise ValueError(f"n_mels={n_bands} is more filters than the {len(bins)} bins at n_fft={n_fft}. {remedy}")
    filters = EdgeFilterbank(design["shape"], edges, bins, learn, equal_area=design["equal_area"])
    if filters.n_empty and not design["allow_empty"]:
        raise ValueError(
            f"n_mels={n_bands} leaves {filters.n_empty} filters without an FFT bin at n_fft={n_fft}. {remedy}"
        )
    return warn_of_empty_filters(filters)
