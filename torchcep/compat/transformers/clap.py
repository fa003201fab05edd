"""CLAP's extractor."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from ..._checks import choice, whole_number
from ...ops.runtime.modes import has_values, is_plain_eager, is_recording_graph, needs_gradient
from .._layer import Extras, LayerOptions, analysis_with, fft_bins, unsupported
from .extractor import MOST_SAMPLES, Extractor, own_lengths


class CLAP(Extractor):
    """``(batch, 1, frames, features)``, or four such views for fusion, of audio filled up to `nb_max_samples`."""

    _mask_name = ""

    def __init__(
        self,
        *,
        feature_size: int = 64,
        sampling_rate: int = 48000,
        hop_length: int = 480,
        fft_window_size: int = 1024,
        nb_max_samples: int = 480_000,
        frequency_min: float = 0,
        frequency_max: float = 14000,
        truncation: str = "fusion",
        padding: str = "repeatpad",
        **options: Unpack[LayerOptions],
    ) -> None:
        extras = Extras.of(self, options)
        analysis = analysis_with(
            sample_rate=sampling_rate,
            win_length=fft_window_size,
            hop_length=hop_length,
            n_fft=fft_window_size,
            window="periodic_hann",
            center=True,
        )
        design = "htk_hz" if choice("truncation", truncation, ("fusion", "rand_trunc")) == "fusion" else "slaney"
        bank = extras.bank(design, feature_size, frequency_min, frequency_max, fft_bins(analysis))
        super().__init__(analysis, bank, extras.decibels(None), extras)
        self.truncation, self.padding = truncation, choice("padding", padding, ("repeatpad", "repeat", "pad"))
        self.nb_max_samples = whole_number("nb_max_samples", nb_max_samples, 1, MOST_SAMPLES)

    def _tables_of_extractor(self) -> Mapping[str, np.ndarray]:
        return {"mel_filters" if self.truncation == "fusion" else "mel_filters_slaney": self._fixed_weights().T}

    def _honors(self, option: str, value: Any) -> bool:
        return option in ("truncation", "padding") and value == getattr(self, option)

    def _needs_stock_call(self, lengths: Tensor, options: dict[str, Any]) -> bool:
        return int(lengths.max()) > self.nb_max_samples

    def _model_inputs(
        self, extractor: Any, waveforms: Tensor, lengths: Tensor, options: dict[str, Any]
    ) -> dict[str, Tensor]:
        is_longer = torch.zeros(len(lengths), 1, dtype=torch.bool)
        if self.truncation == "fusion":
            # As the extractor does, so that the model's fusion gets an item.
            is_longer[np.random.randint(0, len(lengths))] = True
        return super()._model_inputs(extractor, waveforms, lengths, options) | {"is_longer": is_longer}

    def _most_probe_samples(self) -> int:
        return self.nb_max_samples

    def _sounding(self, lengths: Any) -> Any:
        """How many of the samples repeat an item of this length, before the zeros begin."""
        most = self.nb_max_samples
        return {"repeat": 0 * lengths + most, "repeatpad": most // lengths * lengths, "pad": lengths}[self.padding]

    def _filled_up(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        if is_recording_graph() or not (lengths is None or (lengths.is_cpu and has_values(lengths))):
            self._refuse_beyond(signal.shape[1])
            return self._gathered(signal, lengths)
        sizes = [signal.shape[1]] * len(signal) if lengths is None else lengths.tolist()
        self._refuse_beyond(max(sizes, default=0))
        if sizes and min(sizes) == self.nb_max_samples:
            return signal[:, : self.nb_max_samples]
        return (
            self._copied(signal, sizes)
            if is_plain_eager((signal,)) and has_values(signal) and not needs_gradient(signal)
            else self._gathered(signal, lengths)
        )

    def _copied(self, signal: Tensor, sizes: list[int]) -> Tensor:
        """Many times as fast as gathering each sample."""
        filled = signal.new_zeros(len(signal), self.nb_max_samples)
        for row, clip, size in zip(filled, signal, sizes, strict=True):
            if size:
                repeats, rest = divmod(self._sounding(size), size)
                row[: repeats * size].view(repeats, size)[:] = clip[:size]
                row[repeats * size : repeats * size + rest] = clip[:rest]
        return filled

    def _gathered(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        lengths = own_lengths(signal, lengths)
        sizes, places = lengths.clamp_min(1)[:, None], torch.arange(self.nb_max_samples, device=signal.device)
        repeated = torch.nn.functional.pad(signal, (0, 1)).gather(1, places % sizes)
        return torch.where((places < self._sounding(sizes)) & (lengths[:, None] > 0), repeated, 0)

    def _refuse_beyond(self, samples: int) -> None:
        if samples > self.nb_max_samples:
            raise unsupported(
                f"For {samples} samples, truncation",
                self.truncation,
                f"It takes random parts of a long clip. Cut the audio to {self.nb_max_samples} samples.",
            )

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        unpadded = self._sounding(own_lengths(signal, lengths).clamp_min(1))
        features = self._compute(self._filled_up(signal, lengths), None, unpadded)
        features = self._time_major(features, None, features.shape[2])[:, None]
        return features.expand(-1, 4, -1, -1).contiguous() if self.truncation == "fusion" else features

    def _marked_frames(self, samples: Tensor) -> Tensor:
        return self._count_frames(torch.full_like(samples, self.nb_max_samples))
