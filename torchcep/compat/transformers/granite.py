"""Granite Speech's extractor."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from ...ops.settings import count_frames
from ...stages import LimitRange, Rescale, Stack
from ...stages.scheduler import lengths_after
from .._layer import Extras, LayerOptions, analysis_with, spread_bins
from .extractor import Extractor, own_lengths, padded_audio


class GraniteSpeech(Extractor):
    """Log mel with Whisper's scale, in pairs of frames. An odd last one is dropped. The padding's are computed too."""

    _mask_type, _gives_tensors = torch.bool, True

    def __init__(
        self,
        *,
        sample_rate: int = 16000,
        n_fft: int = 512,
        win_length: int = 400,
        hop_length: int = 160,
        n_mels: int = 80,
        **options: Unpack[LayerOptions],
    ) -> None:
        extras = Extras.of(self, options)
        analysis = analysis_with(
            sample_rate=sample_rate,
            win_length=win_length,
            hop_length=hop_length,
            n_fft=n_fft,
            window="periodic_hann",
            center=True,
        )
        stages = [extras.log(1e-10), LimitRange(8 * math.log(10)), Rescale(1 / (4 * math.log(10)), 1.0), Stack(2, 2)]
        super().__init__(
            analysis, extras.bank("htk_hz", n_mels, 0, sample_rate // 2, spread_bins(analysis)), stages, extras
        )

    @staticmethod
    def _read_setting(extractor: Any, name: str) -> Any:
        return extractor.melspec_kwargs[name]

    def _tables_of_extractor(self) -> Mapping[str, np.ndarray]:
        return {
            "mel_filters.mel_scale.fb": self._fixed_weights().T,
            "mel_filters.spectrogram.window": self._analysis.window,
        }

    def _marked_frames(self, samples: Any) -> Any:
        return lengths_after(self.stages, count_frames(samples, self._settings) // 2 * 2)

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        padded = signal if lengths is None else padded_audio(signal, lengths, signal.shape[1])
        features = self._compute(padded, None, own_lengths(signal, lengths))
        return self._time_major(features, None, self._marked_frames(signal.shape[1]))

    def _model_inputs(
        self, extractor: Any, waveforms: Tensor, lengths: Tensor, options: dict[str, Any]
    ) -> dict[str, Any]:
        """The mask marks the tokens that the model's projector makes of the frames."""
        window, features = extractor.projector_window_size, self(waveforms, lengths)
        tokens = (self.output_lengths(lengths) + window - 1) // window * (window // extractor.projector_downsample_rate)
        mask = self._mask(tokens, int(tokens.max()), features.device)
        return {"input_features": features, "audio_embed_sizes": tokens.tolist(), "input_features_mask": mask}
