"""What the layers of `from_extractor` share. Their arguments are the attributes of the extractors.

Past an item's end they give what the extractor gives, which is not always zeros.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...ops.dispatch.loops import arranged
from ...stages.filterbanks import Filterbank
from ...stages.inputs import whole_lengths
from .._layer import OwnLayoutLayer

MOST_SAMPLES = 2**31


def padded_audio(signal: Tensor, lengths: Tensor | None, samples: int, fill: float = 0.0) -> Tensor:
    return arranged(signal[:, None], lengths, samples, fill)[:, 0]


def own_lengths(signal: Tensor, lengths: Tensor | None) -> Tensor:
    """The lengths, or the batch's own for every item."""
    if lengths is not None:
        return lengths
    return torch.ones(signal.shape[0], dtype=torch.int64, device=signal.device) * signal.shape[1]


def rounded_up(count: Any, step: int) -> Any:
    return (count + step - 1) // step * step


class Extractor(OwnLayoutLayer, internal=True):
    """By default the layout is ``(batch, frames, features)``, with `_fill` past each item's frames."""

    _fill = 0.0
    # What the extractor calls its results, and its mask's type. Some have no mask.
    _features_name, _mask_name, _mask_type = "input_features", "attention_mask", torch.int32
    # The options of the extractor's call that the layer takes, or that have no effect, beside the usual ones.
    _call_options: tuple[str, ...] = ()
    # Whether the extractor gives tensors unasked, and not arrays.
    _gives_tensors = False

    @property
    def sampling_rate(self) -> int:
        """`sample_rate`, by its name in transformers."""
        return self.sample_rate

    def _cast_type(self) -> torch.dtype:
        """That to which the layer, or a model around it, was last cast."""
        return self._get_placement().dtype

    def _honors(self, option: str, value: Any) -> bool:
        """Whether `_model_inputs` gives what the extractor does, if its call has this option at this value."""
        return option in self._call_options or (option == "padding" and value in (True, "longest"))

    def _needs_stock_call(self, lengths: Tensor, options: dict[str, Any]) -> bool:
        """Whether the extractor does something with these clips that the layer does not."""
        return False

    def _model_inputs(
        self, extractor: Any, waveforms: Tensor, lengths: Tensor, options: dict[str, Any]
    ) -> dict[str, Tensor]:
        """All that the extractor's call gives. `options` has every option of that call."""
        inputs = {self._features_name: (features := self(waveforms, lengths))}
        if self._mask_name and self._wants_mask(extractor, options):
            inputs[self._mask_name] = self._mask(self.output_lengths(lengths), features.shape[1], features.device)
        return inputs

    def _wants_mask(self, extractor: Any, options: dict[str, Any]) -> bool:
        wanted = options.get("return_attention_mask")
        return extractor.return_attention_mask if wanted is None else wanted

    def _mask(self, marked: Tensor, frames: int, device: torch.device) -> Tensor:
        return (torch.arange(frames, device=device) < marked.to(device)[:, None]).to(self._mask_type)

    @staticmethod
    def _read_setting(extractor: Any, name: str) -> Any:
        return getattr(extractor, name)

    def _tables_of_extractor(self) -> Mapping[str, np.ndarray]:
        """What the extractor's tables must be, if it has them, by their names there."""
        return {"mel_filters": self._fixed_weights().T, "window": self._analysis.window}

    def _fixed_weights(self) -> np.ndarray:
        assert isinstance(self.filterbank, Filterbank)
        return self.filterbank.fixed_weights()

    def forward(self, waveforms: Tensor, lengths: Any = None) -> Tensor:
        """``(batch, samples)``, and each item's samples if they differ, to the model's input."""
        return self._in_own_layout(waveforms, lengths)

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        features = self._compute(signal, lengths)
        return self._time_major(features, lengths, features.shape[2])

    def _time_major(self, features: Tensor, lengths: Tensor | None, frames: int) -> Tensor:
        return arranged(features, self._frames_of(lengths), frames, self._fill, time_major=True)

    def _marked_frames(self, samples: Tensor) -> Tensor:
        return self._count_frames(samples)

    def output_lengths(self, lengths: Any) -> Any:
        """The frames that the extractor's attention mask marks, for each number of samples in a batch."""
        frames = self._marked_frames(whole_lengths(lengths))
        return int(frames) if isinstance(lengths, int) else frames
