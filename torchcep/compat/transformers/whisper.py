"""Whisper's extractor."""

from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from ..._checks import number, whole_number
from ...ops.runtime.modes import is_recording_graph
from ...stages.base import lengths_after
from .._layer import Extras, LayerOptions
from ..whisper import recipe
from .extractor import MOST_SAMPLES, Extractor, own_lengths, padded_audio, rounded_up


class Whisper(Extractor):
    """``(batch, features, frames)``, of audio that is cut or padded to `n_samples`."""

    def __init__(
        self,
        *,
        feature_size: int = 80,
        sampling_rate: int = 16000,
        hop_length: int = 160,
        n_fft: int = 400,
        n_samples: int = 480_000,
        padding_value: float = 0.0,
        dither: float = 0.0,
        **options: Unpack[LayerOptions],
    ) -> None:
        extras = Extras.of(self, options)
        super().__init__(*recipe(extras, feature_size, 80.0, sampling_rate, n_fft, hop_length, dither), extras)
        self.n_samples = whole_number("n_samples", n_samples, 1, MOST_SAMPLES)
        self._fill = number("padding_value", padding_value, -np.inf)

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        unpadded = own_lengths(signal, lengths)
        if is_recording_graph() or self._n_further_stages or self.dither:
            return self._compute(padded_audio(signal, lengths, self.n_samples, self._fill), None, unpadded)
        # Frames of nothing but padding are all alike, so the first stands for the rest.
        needed = min(signal.shape[1] + 2 * (self.n_fft + self.hop_length), self.n_samples)
        features = self._compute(padded_audio(signal, lengths, needed, self._fill), None, unpadded)
        missing = self._count_frames(self.n_samples) - features.shape[2]
        return torch.cat([features, features[..., -1:].expand(-1, -1, missing)], 2) if missing else features

    def _marked_frames(self, samples: Tensor) -> Tensor:
        begun = rounded_up(samples, self.hop_length) // self.hop_length
        return lengths_after(self.stages, begun.clamp_max(self.n_samples // self.hop_length))
