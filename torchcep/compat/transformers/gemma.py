"""The audio extractors of Gemma 3n and Gemma 4."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from ..._checks import number
from ...ops.runtime.modes import is_recording_graph
from ...ops.runtime.sizes import at_most
from ...stages import FixedNormalize, Stage
from ...stages.scheduler import lengths_after
from .._layer import NO_FLOOR, Extras, LayerOptions, analysis_with, fft_bins
from .extractor import Extractor, own_lengths, padded_audio, rounded_up


class Gemma3n(Extractor):
    """Of audio that is cut to 30 s, and padded to a multiple of 128 samples. Frames of the padding are computed too."""

    _MOST_SAMPLES, _MULTIPLE = 480_000, 128
    _mask_name, _mask_type = "input_features_mask", torch.bool

    def __init__(
        self,
        *,
        feature_size: int = 128,
        sampling_rate: int = 16000,
        frame_length: int = 512,
        hop_length: int = 160,
        fft_length: int = 1024,
        min_frequency: float = 125.0,
        max_frequency: float = 7600.0,
        preemphasis: float = 0.97,
        preemphasis_htk_flavor: bool = True,
        dither: float = 0.0,
        input_scale_factor: float = 1.0,
        mel_floor: float = 1e-5,
        per_bin_mean: Sequence[float] | None = None,
        per_bin_stddev: Sequence[float] | None = None,
        padding_value: float = 0.0,
        **options: Unpack[LayerOptions],
    ) -> None:
        extras = Extras.of(self, options)
        # A frame has one spare sample: its last, or its first where that only feeds the pre-emphasis.
        skips_first = preemphasis > 0 and not preemphasis_htk_flavor
        before = self._zeros_before(frame_length)
        analysis = analysis_with(
            sample_rate=sampling_rate,
            win_length=frame_length,
            hop_length=hop_length,
            n_fft=fft_length,
            window="periodic_hann",
            preemphasis=max(preemphasis, 0.0),
            dither=dither * input_scale_factor,
            power=1.0,
            conventions={
                "framing": (before - 1, 0) if skips_first else (before, -1),
                "padding": "zeros" if before else "reflect",
                "preemphasis_over": "signal" if skips_first else "frame",
                "input_scale": input_scale_factor,
            },
        )
        stages: list[Stage] = [self._log(extras, mel_floor)]
        if per_bin_mean is not None or per_bin_stddev is not None:
            stages.append(FixedNormalize(per_bin_mean or 0.0, per_bin_stddev or 1.0))
        bank = extras.bank("htk_hz", feature_size, min_frequency, max_frequency, fft_bins(analysis))
        super().__init__(analysis, bank, stages, extras)
        self._padding_value = number("padding_value", padding_value, -np.inf)

    @staticmethod
    def _zeros_before(frame_length: int) -> int:
        return 0

    @staticmethod
    def _log(extras: Extras, mel_floor: float) -> Stage:
        return extras.log(mel_floor)

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        samples = rounded_up(at_most(signal.shape[1], self._MOST_SAMPLES), self._MULTIPLE)
        unpadded = own_lengths(signal, lengths)
        if lengths is not None or is_recording_graph() or samples != signal.shape[1]:
            signal = padded_audio(signal, lengths, samples, self._padding_value)
        features = self._compute(signal, None, unpadded)
        return self._time_major(features, None, features.shape[2])

    def _marked_frames(self, samples: Tensor) -> Tensor:
        samples = samples.clamp_max(self._MOST_SAMPLES)
        begun = lengths_after(self.stages, rounded_up(samples, self.hop_length) // self.hop_length)
        return torch.minimum(begun, self._count_frames(rounded_up(samples.max(), self._MULTIPLE)))


class Gemma4(Gemma3n):
    """Half a window of zeros comes first, the floor is added, and frames that reach into the padding are zeros.

    `from_extractor` gives every argument, so the defaults, which are Gemma 3n's, are never used.
    """

    @staticmethod
    def _zeros_before(frame_length: int) -> int:
        return frame_length // 2

    @staticmethod
    def _log(extras: Extras, mel_floor: float) -> Stage:
        return extras.log(NO_FLOOR, epsilon=mel_floor)

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        signal = signal[:, : self._MOST_SAMPLES]
        lengths = None if lengths is None else lengths.clamp_max(self._MOST_SAMPLES)
        frames = self._count_frames(rounded_up(signal.shape[1], self._MULTIPLE))
        return self._time_major(self._compute(signal, lengths), lengths, frames)

    def _marked_frames(self, samples: Tensor) -> Tensor:
        return self._count_frames(samples.clamp_max(self._MOST_SAMPLES))
