"""The extractors of Parakeet and of Nemotron's streaming recogniser."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from .._layer import NO_FLOOR, Extras, LayerOptions, fft_bins, unsupported
from ..nemo import frames_with_blank, nemo_analysis, nemo_normalization
from .extractor import Extractor


class Parakeet(Extractor):
    """NeMo's features."""

    _mask_type, _call_options = torch.bool, ("do_normalize", "return_token_timestamps")
    _normalizes = True

    def __init__(
        self,
        *,
        feature_size: int = 80,
        sampling_rate: int = 16000,
        hop_length: int = 160,
        n_fft: int = 512,
        win_length: int = 400,
        preemphasis: float | None = 0.97,
        padding_value: float = 0.0,
        **options: Unpack[LayerOptions],
    ) -> None:
        if preemphasis is None and padding_value:
            raise unsupported("With no preemphasis, padding_value", padding_value, "It would reach the last frames.")
        extras = Extras.of(self, options)
        analysis = nemo_analysis(sampling_rate, win_length, hop_length, n_fft, preemphasis, window="hann")
        bank = extras.bank("slaney", feature_size, 0, sampling_rate / 2, fft_bins(analysis))
        stages = [extras.log(NO_FLOOR, epsilon=2**-24), *([nemo_normalization()] if self._normalizes else [])]
        super().__init__(analysis, bank, stages, extras)

    def _tables_of_extractor(self) -> Mapping[str, np.ndarray]:
        return {"mel_filters": self._fixed_weights()}

    def _wants_mask(self, extractor: Any, options: dict[str, Any]) -> bool:
        return True

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        return self._time_major(self._compute(signal, lengths), None, frames_with_blank(self, signal.shape[1]))


class Nemotron(Parakeet):
    """The same, not normalised."""

    _normalizes = False

    @staticmethod
    def _read_setting(extractor: Any, name: str) -> Any:
        if (dtype := getattr(extractor, "mel_filters_dtype", "float32")) != "float32":
            raise unsupported("mel_filters_dtype", dtype, "Our tables are not rounded.")
        return getattr(extractor, name)
