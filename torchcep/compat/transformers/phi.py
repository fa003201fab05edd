"""Phi-4's audio extractor."""

from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from ...ops.reference.band_shapes import mel
from ...ops.reference.sequences import frame_numbers
from .._layer import Extras, LayerOptions, analysis_with, fft_bins, unsupported
from .extractor import Extractor, padded_audio, rounded_up


class Phi4(Extractor):
    """Log energies of 16-bit values, from 1 up."""

    _features_name, _mask_name, _mask_type = "audio_input_features", "audio_attention_mask", torch.bool

    def __init__(
        self,
        *,
        feature_size: int = 80,
        sampling_rate: int = 16000,
        hop_length: int = 160,
        n_fft: int = 512,
        win_length: int = 400,
        preemphasis: float = 0.97,
        mel_min_frequency: float = 0,
        mel_max_frequency: float = 7690,
        padding_value: float = 0.0,
        audio_feat_stride: int = 1,
        **options: Unpack[LayerOptions],
    ) -> None:
        if padding_value:
            raise unsupported("padding_value", padding_value, "Use 0.")
        if audio_feat_stride != 1:
            raise unsupported("audio_feat_stride", audio_feat_stride, "Its mask would be longer than its features.")
        extras = Extras.of(self, options)
        analysis = analysis_with(
            sample_rate=sampling_rate,
            win_length=win_length,
            hop_length=hop_length,
            n_fft=n_fft,
            preemphasis=preemphasis,
            conventions={"input_scale": 32768},
        )
        bank = extras.bank("mel", feature_size, mel_min_frequency, mel_max_frequency, fft_bins(analysis))
        super().__init__(analysis, bank, [extras.log(1.0)], extras)

    @staticmethod
    def _read_setting(extractor: Any, name: str) -> Any:
        if name not in ("mel_min_frequency", "mel_max_frequency"):
            return getattr(extractor, name)
        low, high = _outer_edges(np.asarray(extractor.mel_filters).T, extractor.sampling_rate / extractor.n_fft)
        return low if name == "mel_min_frequency" else high

    def _model_inputs(
        self, extractor: Any, waveforms: Tensor, lengths: Tensor, options: dict[str, Any]
    ) -> dict[str, Tensor]:
        inputs, rate = super()._model_inputs(extractor, waveforms, lengths, options), extractor.audio_compression_rate
        rate *= extractor.audio_downsample_rate
        if len(lengths) == 1:
            inputs.pop(self._mask_name, None)
        return inputs | {"audio_embed_sizes": rounded_up(self.output_lengths(lengths), rate) // rate}

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        if lengths is None or self._n_further_stages:
            return super()._arranged(signal, lengths)
        # The extractor blanks the first frames past an item's end, and computes the later ones on its zero padding.
        reach = torch.minimum(lengths + self.win_length + self.hop_length, torch.ones_like(lengths) * signal.shape[1])
        features = self._time_major(
            self._compute(padded_audio(signal, lengths, signal.shape[1]), reach),
            None,
            self._count_frames(signal.shape[1]),
        )
        places = frame_numbers(features.mT)
        blank = (places >= self._count_frames(lengths)[:, None]) & (places < (lengths // self.hop_length - 1)[:, None])
        return features.masked_fill_(blank[..., None], 0)


def _outer_edges(weights: np.ndarray, bin_width: float) -> tuple[float, float]:
    """Phi-4's extractor keeps its filters but not their range, which is worked out from them here."""
    mels = mel(bin_width * np.arange(weights.shape[1]))
    # Between two centers the filters add up to 1, so their mean number is a bin's place on the scale of the edges.
    inner = np.flatnonzero(np.abs(weights.sum(0) - 1) < 1e-9)
    if len(inner) < 2:
        raise ValueError("The extractor's mel_filters are not triangles that are evenly spaced on the mel scale.")
    slope, lowest = np.polyfit(np.arange(1, len(weights) + 1) @ weights[:, inner], mels[inner], 1)
    low, high = (700 * np.expm1(np.array([lowest, lowest + slope * (len(weights) + 1)]) / 1127)).round(6).clip(min=0)
    return float(low), float(high)
