"""Whisper's log-mel features."""

import math
from typing import Unpack

from .._checks import number
from ..core.options import Analysis
from ..stages import LimitRange, Rescale, Stage
from ..stages.filterbanks import Filterbank
from ._layer import CompatLayer, Extras, LayerOptions, analysis_with, fft_bins

__all__ = ["LogMel"]

_TOP_FREQUENCY = 8000


def recipe(
    extras: Extras,
    n_mels: int,
    top_db: float | None,
    sample_rate: int,
    n_fft: int,
    hop_length: int,
    dither: float,
    floor: float = 1e-10,
) -> tuple[Analysis, Filterbank, list[Stage]]:
    analysis = analysis_with(
        sample_rate=sample_rate,
        win_length=n_fft,
        hop_length=hop_length,
        n_fft=n_fft,
        window="periodic_hann",
        dither=dither,
        conventions={"framing": "center_drop_last"},
    )
    limit = [] if top_db is None else [LimitRange(number("top_db", top_db) * math.log(10) / 10)]
    stages = [extras.log(floor), *limit, Rescale(1 / (4 * math.log(10)), 1.0)]
    return analysis, extras.bank("slaney", n_mels, 0, _TOP_FREQUENCY, fft_bins(analysis)), stages


class LogMel(CompatLayer):
    """Whisper's input, from 16 kHz audio.

    Audio is taken at its own length. `transformers.from_extractor` pads it to 30 s, as the model expects.

    Args:
        n_mels: 80 bands, or 128 for large-v3.
        top_db: The range kept below each item's peak, in dB. None allows streaming.
        **options: Those of `LayerOptions`.

    Shape:
        ``(..., samples)`` to ``(..., n_mels, frames)``.

    Example:
        >>> import torch
        >>> LogMel()(torch.zeros(160000)).shape
        torch.Size([80, 1000])
    """

    def __init__(self, n_mels: int = 80, *, top_db: float | None = 80.0, **options: Unpack[LayerOptions]) -> None:
        extras = Extras.of(self, options)
        super().__init__(
            *recipe(extras, n_mels, top_db, sample_rate=16000, n_fft=400, hop_length=160, dither=0.0), extras
        )
