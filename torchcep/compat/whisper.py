"""Whisper's log-mel features."""

import math

import numpy as np
import torch

from ..core.base import BaseFrontEnd
from ..core.options import Analysis, frame_settings, like_stft
from ..stages import Rescale
from ._shared import floored_log_stages, hertz_triangles, lenient_filterbank, periodic_hann

__all__ = ["LogMel"]

_SAMPLE_RATE, _N_FFT, _HOP_LENGTH = 16000, 400, 160


class LogMel(BaseFrontEnd):
    """Whisper's input, from 16 kHz audio: 80 bands, or 128 for large-v3.

    Audio is taken at its own length. Pad it to 30 s first where a model expects 3,000 frames.

    Args:
        n_mels: The number of bands.
        top_db: The range kept below each item's peak. None allows streaming.
        output_dtype: The features' type, whatever the input's.

    Example:
        >>> import torch
        >>> LogMel()(torch.zeros(160000)).shape
        torch.Size([80, 1000])
    """

    def __init__(
        self, n_mels: int = 80, *, top_db: float | None = 80.0, output_dtype: torch.dtype | str | None = None
    ) -> None:
        # Whisper drops the last frame of a centred STFT.
        settings = like_stft(frame_settings(_N_FFT, _HOP_LENGTH, _N_FFT), center=True)._replace(count_offset=0)
        bins = np.fft.rfftfreq(_N_FFT, 1 / _SAMPLE_RATE)
        filterbank = lenient_filterbank(hertz_triangles("slaney", n_mels, 0, _SAMPLE_RATE / 2, bins, equal_area=True))
        stages = [*floored_log_stages(top_db), Rescale(1 / (4 * math.log(10)), 1.0, inplace=True)]
        super().__init__(
            Analysis(_SAMPLE_RATE, settings, periodic_hann(_N_FFT)), filterbank, stages, output_dtype=output_dtype
        )
