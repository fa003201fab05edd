"""Several front-ends on one FFT."""

import numpy as np

from ..stages.base import Stage
from ..stages.compose import Branches, Select
from ..stages.filterbanks import JoinedFilterbank
from .base import BaseFrontEnd
from .frontend import FrontEnd
from .options import Analysis, closing_stages


def _spectrum_options(analysis: Analysis) -> dict[str, object]:
    settings = analysis.settings
    shared = ("win_length", "hop_length", "n_fft", "preemphasis", "remove_dc", "power")
    named = {name: getattr(settings, name) for name in shared}
    return {"sample_rate": analysis.sample_rate, **named, "center": settings.left != 0, "dither": analysis.dither}


def _check_same_spectrum(first: FrontEnd, other: FrontEnd) -> None:
    ours, theirs = _spectrum_options(first._analysis), _spectrum_options(other._analysis)
    differences = [f"{name} ({ours[name]} and {theirs[name]})" for name in ours if ours[name] != theirs[name]]
    if differences or not np.array_equal(first._analysis.window, other._analysis.window):
        raise ValueError(
            f"{type(first).__name__} and {type(other).__name__} cannot share an FFT: they differ in "
            f"{', '.join(differences) or 'window'}. Give both the same values."
        )


class Combined(BaseFrontEnd):
    """The features of the `parts`, one after another. Each keeps its own filterbank, and all share one FFT.

    Example:
        >>> from torchcep import DSCC, PNCC
        >>> Combined(PNCC(), DSCC(win_length=409, n_fft=1024), normalize="mean_var").n_features
        39
    """

    def __init__(self, *parts: FrontEnd, deltas: int = 0, normalize: str | Stage | None = None) -> None:
        if not parts or not all(isinstance(part, FrontEnd) for part in parts):
            raise TypeError("Combined takes one or more FrontEnd objects, such as MFCC() and DSCC().")
        branches, start = [], 0
        for part in parts:
            _check_same_spectrum(parts[0], part)
            branches.append([Select(start, start + part.filterbank.n_bands), *part.stages])
            start += part.filterbank.n_bands
        super().__init__(
            parts[0]._analysis,
            JoinedFilterbank([part.filterbank for part in parts]),
            [Branches(*branches), *closing_stages(deltas, normalize)],
        )
