"""The extractors that start from Kaldi's features: SeamlessM4T, AST and Speech2Text."""

from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from ..._checks import flag, number, whole_number
from ...core.options import Analysis
from ...core.windows import WindowName
from ...ops.runtime.modes import is_recording_graph
from ...stages import Normalize, Rescale
from ...stages.filterbanks import Filterbank
from .._layer import KALDI_FLOOR, Extras, LayerOptions, analysis_with, fft_bins, unsupported
from .extractor import Extractor, rounded_up


def _kaldi_parts(
    extras: Extras,
    rate: int,
    n_bands: int,
    window: WindowName,
    scale: float,
    dither: float = 0.0,
    sizes_for: int | None = None,
) -> tuple[Analysis, Filterbank]:
    """Kaldi's defaults. The window and the hop are those of the rate `sizes_for`, if it is given."""
    win_length, hop_length = (int((sizes_for or rate) * milliseconds * 0.001) for milliseconds in (25.0, 10.0))
    analysis = analysis_with(
        sample_rate=rate,
        win_length=win_length,
        hop_length=hop_length,
        window=window,
        preemphasis=0.97,
        remove_dc=True,
        dither=dither,
        conventions={"input_scale": scale},
    )
    return analysis, extras.bank("mel", n_bands, 20, rate / 2, fft_bins(analysis))


class SeamlessM4T(Extractor):
    """Kaldi's features, normalised and padded to an even count. Then each `stride` frames are joined."""

    def __init__(
        self,
        *,
        num_mel_bins: int = 80,
        sampling_rate: int = 16000,
        stride: int = 2,
        padding_value: float = 0.0,
        **options: Unpack[LayerOptions],
    ) -> None:
        extras = Extras.of(self, options)
        parts = _kaldi_parts(extras, sampling_rate, num_mel_bins, "povey", 32768, sizes_for=16000)
        super().__init__(*parts, [extras.log(KALDI_FLOOR), Normalize(correction=1, variance_epsilon=1e-7)], extras)
        self.stride, self._fill = whole_number("stride", stride), number("padding_value", padding_value, -np.inf)
        self.n_features *= stride

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        features = self._compute(signal, lengths)
        groups = rounded_up(features.shape[2], 2) // self.stride
        frames = self._time_major(features, lengths, groups * self.stride)
        return frames.reshape(frames.shape[0], groups, self.n_features)

    def _marked_frames(self, samples: Tensor) -> Tensor:
        # The mask marks a group whose second frame is there.
        frames = self._count_frames(samples)
        marked = (frames + self.stride - 2) // self.stride if self.stride > 1 else frames
        return torch.minimum(marked, rounded_up(frames.max(), 2) // self.stride)


class AST(Extractor):
    """Kaldi's features, cut or padded with zeros to `max_length` frames, and only then normalised."""

    _features_name, _mask_name = "input_values", ""

    def __init__(
        self,
        *,
        num_mel_bins: int = 128,
        sampling_rate: int = 16000,
        max_length: int = 1024,
        do_normalize: bool = True,
        mean: float = -4.2677393,
        std: float = 4.5689974,
        **options: Unpack[LayerOptions],
    ) -> None:
        extras = Extras.of(self, options)
        stages = [extras.log(KALDI_FLOOR)]
        if flag("do_normalize", do_normalize):
            scale = 1 / (2 * number("std", std, above=True))
            self._fill = -number("mean", mean, -np.inf) * scale
            stages.append(Rescale(scale, self._fill))
        super().__init__(*_kaldi_parts(extras, sampling_rate, num_mel_bins, "hann", 1), stages, extras)
        self.max_length = whole_number("max_length", max_length, 1, 2**20)

    def _most_samples(self) -> int:
        return (self.max_length - 1) * self.hop_length + self.win_length

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        most = self._most_samples()
        if not is_recording_graph():
            signal = signal[:, :most]
        elif lengths is None:
            lengths = torch.ones(signal.shape[0], dtype=torch.int64, device=signal.device) * signal.shape[1]
        lengths = None if lengths is None else lengths.clamp_max(most)
        return self._time_major(self._compute(signal, lengths), lengths, self._count_frames(most))

    def _marked_frames(self, samples: Tensor) -> Tensor:
        return self._count_frames(samples.clamp_max(self._most_samples()))


class Speech2Text(Extractor):
    """Kaldi's features, normalised over each utterance."""

    def __init__(
        self,
        *,
        num_mel_bins: int = 80,
        sampling_rate: int = 16000,
        dither: float = 0.0,
        do_ceptral_normalize: bool = True,
        normalize_means: bool = True,
        normalize_vars: bool = True,
        padding_value: float = 0.0,
        **options: Unpack[LayerOptions],
    ) -> None:
        extras = Extras.of(self, options)
        stages = [extras.log(KALDI_FLOOR)]
        if do_ceptral_normalize and normalize_means:
            stages.append(Normalize(variance=normalize_vars))
        elif do_ceptral_normalize and normalize_vars:
            raise unsupported("With normalize_vars, normalize_means", normalize_means, "Normalize removes the mean.")
        super().__init__(*_kaldi_parts(extras, sampling_rate, num_mel_bins, "povey", 32768, dither), stages, extras)
        self._fill = number("padding_value", padding_value, -np.inf)

    def _needs_stock_call(self, lengths: Tensor, options: dict[str, Any]) -> bool:
        """Unless it is told to pad, the extractor gives a list of clips of unequal length."""
        return options["padding"] is False and len(lengths.unique()) > 1
