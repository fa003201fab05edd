"""The extractor of LASR, which MedASR uses."""

from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from ..._checks import number
from .._layer import Extras, LayerOptions, analysis_with, fft_bins
from .extractor import Extractor, own_lengths, padded_audio


class Lasr(Extractor):
    """Log mel from 125 to 7500 Hz. Frames of the padding are computed too."""

    _mask_type, _call_options = torch.bool, ("do_normalize", "return_token_timestamps")

    def __init__(
        self,
        *,
        feature_size: int = 128,
        sampling_rate: int = 16000,
        hop_length: int = 160,
        n_fft: int = 512,
        win_length: int = 400,
        padding_value: float = 0.0,
        **options: Unpack[LayerOptions],
    ) -> None:
        extras = Extras.of(self, options)
        analysis = analysis_with(
            sample_rate=sampling_rate, win_length=win_length, hop_length=hop_length, n_fft=n_fft, window="hann"
        )
        super().__init__(
            analysis, extras.bank("mel", feature_size, 125, 7500, fft_bins(analysis)), [extras.log(1e-5)], extras
        )
        self._padding_value = number("padding_value", padding_value, -np.inf)

    def _wants_mask(self, extractor: Any, options: dict[str, Any]) -> bool:
        return bool(options.get("return_attention_mask"))

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        padded = signal if lengths is None else padded_audio(signal, lengths, signal.shape[1], self._padding_value)
        features = self._compute(padded, None, own_lengths(signal, lengths))
        return self._time_major(features, None, features.shape[2])
