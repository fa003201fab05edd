"""Several front-ends on one FFT."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.base import BaseFrontEnd
from ..core.conventions import PADDINGS
from ..core.inspection import analysis_of
from ..core.options import Analysis, closing_stages
from ..core.recipes import describe
from ..core.sources import Bands, Source
from ..ops.reference.framing import margin_after
from ..ops.settings import replaced
from ..stages.base import Stage
from ..stages.compose import Branches, Chain, Select
from ..stages.compression import with_floor
from ..stages.degrade import Degrade, DegradeOption
from ..stages.filterbanks import Bins, JoinedFilterbank
from ..stages.normalization import Normalization
from .frontend import FrontEnd, refuse_own_code


def _spectrum_options(analysis: Analysis) -> dict[str, object]:
    settings = analysis.settings
    shared = (
        "win_length",
        "hop_length",
        "n_fft",
        "preemphasis",
        "remove_dc",
        "power",
        "spectrum_epsilon",
        "mirrors_first_sample",
    )
    return {
        "sample_rate": analysis.sample_rate,
        **{name: getattr(settings, name) for name in shared},
        "center or framing": (settings.left_padding, margin_after(settings)),
        "padding": next(name for name, padding in PADDINGS.items() if padding == settings.padding),
        "input_scale": analysis.scale,
        "dither": analysis.dither,
    }


def _check_same_spectrum(first: FrontEnd, other: FrontEnd) -> None:
    ours, theirs = _spectrum_options(analysis_of(first)), _spectrum_options(analysis_of(other))
    differences = [f"{name} ({ours[name]} and {theirs[name]})" for name in ours if ours[name] != theirs[name]]
    if differences or not np.array_equal(analysis_of(first).window, analysis_of(other).window):
        raise ValueError(
            f"{type(first).__name__} and {type(other).__name__} cannot share an FFT: they differ in "
            f"{', '.join(differences) or 'window'}. Give both the same values."
        )


def _rows(bands: Bands, first: int, stop: int) -> tuple[Tensor, Tensor]:
    weights, spans = bands.filters()
    return weights[first:stop], spans[first:stop]


def _shared_degrade(parts: Sequence[FrontEnd]) -> Degrade | None:
    stages = [part.degrade for part in parts if part.degrade is not None]
    if any(describe(stage) != describe(stages[0]) for stage in stages[1:]):
        raise ValueError("The parts differ in degrade, but hear the same audio. Give Combined its own.")
    return stages[0] if stages else None


def _shared(parts: Sequence[FrontEnd], name: str) -> Any:
    if len({getattr(part, name) for part in parts}) > 1:
        raise ValueError(f"The parts differ in {name}. Give Combined its own.")
    return getattr(parts[0], name)


class Combined(BaseFrontEnd):
    """The features of the `parts`, one after another. Each keeps its own filterbank, and all share one FFT.

    Args:
        *parts: Front-ends that agree on everything before the filterbank. They are shared, not copied. They may differ
            in ``preemphasis_over``, as `PNCC` does from the others, which costs a second FFT.
        deltas: 1 or 2 appends that many orders of deltas to the joined features.
        normalize: Applied last: ``"mean"``, ``"mean_var"``, ``"sliding_mean"``, ``"sliding_mean_var"``,
            ``"stored_mean"`` or ``"stored_mean_var"``, as in `Options`; a stage; or None.
        input_rate: Of the audio, in Hz, as in `Options`. By default it is that of the parts.
        degrade: True, a `Degrade`, or a dict of its arguments. By default it is that of any part, since all parts hear
            the same audio.
        output_dtype: The features' type, whatever the input's. By default it is that of the parts.
        time_major: Gives ``(..., frames, n_features)``. By default it is that of the parts.

    Shape:
        ``(..., samples)`` to ``(..., n_features, frames)``, with the features of all parts.

    Example:
        >>> from torchcep import DSCC, PNCC
        >>> Combined(PNCC(), DSCC(win_length=409, n_fft=1024), normalize="mean_var").n_features
        39
    """

    # A tuple, so that they are no submodules: their filterbanks and stages already are.
    _parts: tuple[FrontEnd, ...] = ()

    def __init__(
        self,
        *parts: FrontEnd,
        deltas: int = 0,
        normalize: Normalization | Stage | None = None,
        input_rate: int | None = None,
        degrade: DegradeOption = None,
        output_dtype: torch.dtype | str | None = None,
        time_major: bool | None = None,
    ) -> None:
        if not parts or not all(isinstance(part, FrontEnd) for part in parts):
            raise TypeError("Combined takes one or more FrontEnd objects, such as MFCC() and DSCC().")
        branches, start = [], 0
        for part in parts:
            _check_same_spectrum(parts[0], part)
            refuse_own_code("Combined", part)
            if isinstance(part.filterbank, Bins):
                raise ValueError("Combined joins filterbanks, and a Spectrogram has none. Use Branches on its bins.")
            branches.append([Select(start, start + part.filterbank.n_bands), *part.stages])
            start += part.filterbank.n_bands
        analysis, closing = analysis_of(parts[0]), Chain(*closing_stages(deltas, normalize))
        closing.bind(sum(part.n_features for part in parts))
        self._parts, self._over_signal = parts, [analysis_of(part).settings.signal_preemphasis for part in parts]
        super().__init__(
            analysis,
            JoinedFilterbank([part.filterbank for part in parts]),
            [Branches(*branches), *with_floor(closing, analysis.settings.floor)],
            input_rate=_shared(parts, "input_rate") if input_rate is None else input_rate,
            degrade=_shared_degrade(parts) if degrade is None else degrade,
            output_dtype=_shared(parts, "output_dtype") if output_dtype is None else output_dtype,
            time_major=_shared(parts, "time_major") if time_major is None else time_major,
        )

    def _sources(self, bands: Bands, stages: list[Stage], may_fold: bool) -> tuple[Sequence[Source], list[Stage]]:
        """One for each run of parts whose pre-emphasis is the same."""
        for part in self._parts:
            refuse_own_code("Combined", part)
        if len(set(self._over_signal)) == 1:
            return super()._sources(bands, stages, may_fold)
        sources: list[Source] = []
        first, runs = 0, list(zip(self._over_signal, self._parts, strict=True))
        while runs:
            over_signal, count = runs[0][0], 0
            while runs and runs[0][0] == over_signal:
                count += runs.pop(0)[1].filterbank.n_bands
            settings = replaced(bands.settings, signal_preemphasis=over_signal)
            sources.append(Bands(settings, functools.partial(_rows, bands, first, first + count), count))
            first += count
        return sources, stages

    def arguments(self) -> dict[str, Any]:
        arguments = super().arguments()
        # False, since None would take a part's.
        return {**arguments, "degrade": self.degrade or False} if self._is_ours else arguments
