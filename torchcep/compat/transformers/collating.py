"""Batches for a model with an attached front-end."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..._docstrings import documented
from .attaching import check_rate
from .replacing import padded_batch

_IGNORED_LABEL, _FULL_SCALE = -100, 32768
_OWN_COLUMNS = ("input_values", "attention_mask", "sampling_rate", "labels", "label", "input_features")


def _samples(clip: Any) -> Any:
    """A dataset gives int16 back as a list of ints."""
    values = clip if isinstance(clip, Tensor) else np.asarray(clip)
    if values.is_floating_point() if isinstance(values, Tensor) else values.dtype.kind == "f":
        return values
    if "uint" in str(values.dtype) or (len(values) and not -_FULL_SCALE <= values.min() <= values.max() < _FULL_SCALE):
        raise ValueError(f"A clip holds {values.dtype} that is not 16-bit audio. Scale it to floats from -1 to 1.")
    return values / _FULL_SCALE


@documented
class Collator:
    """A ``data_collator`` for rows with ``input_values``, one clip at the front-end's rate, and perhaps ``labels``.

    It pads the clips and marks their samples in ``attention_mask``. Whole numbers are 16-bit samples, and a row's
    ``sampling_rate`` is checked. Labels are classes, or lists of tokens. Any other column that the model takes, such as
    ``decoder_input_ids``, is padded too.

    Args:
        model: Its config names the token that pads, and the one that starts the decoder. The model adds that itself, so
            it is taken off the labels. By default labels are padded with -100, and nothing is taken off.
    """

    def __init__(self, model: Any = None) -> None:
        config = getattr(model, "config", None)
        self._start_token = getattr(config, "decoder_start_token_id", None)
        self._pad_token = getattr(config, "pad_token_id", None) or 0
        # The losses of Parakeet's CTC and transducers count the labels that are not the padding token.
        self._label_padding = self._pad_token if hasattr(config, "encoder_config") else _IGNORED_LABEL
        base = model.get_base_model() if hasattr(type(model), "get_base_model") else model
        taken = ["decoder_input_ids"] if base is None else inspect.signature(base.forward).parameters
        self._other_columns = [name for name in taken if name not in _OWN_COLUMNS]
        self._rate = getattr(getattr(base, "frontend", None), "sample_rate", None)

    def __call__(self, rows: Sequence[Mapping[str, Any]]) -> dict[str, Tensor]:
        if any("input_values" not in row for row in rows):
            raise ValueError(f"Each row needs its samples as 'input_values'. The first has {list(rows[0])}.")
        audio, lengths = padded_batch([_samples(row["input_values"]) for row in rows])
        batch = {
            "input_values": audio,
            "attention_mask": (torch.arange(audio.shape[1]) < lengths[:, None]).to(torch.int8),
        }
        if rates := [row["sampling_rate"] for row in rows if "sampling_rate" in row]:
            # Where the rate is not known here, the model checks it.
            batch["sampling_rate"] = torch.tensor(rates)
            if self._rate is not None:
                check_rate(batch.pop("sampling_rate"), self._rate)
        for name in (name for name in self._other_columns if name in rows[0]):
            batch[name] = _joined([row[name] for row in rows], self._pad_token * name.endswith("_ids"))
        if (key := next((key for key in ("labels", "label") if key in rows[0]), None)) is None:
            return batch
        labels = [torch.as_tensor(row[key]) for row in rows]
        if labels[0].ndim == 1 and "decoder_input_ids" not in batch:
            labels = [
                each[1:] if each[:1].tolist() == [self._start_token] and not each.is_floating_point() else each
                for each in labels
            ]
        return batch | {"labels": _joined(labels, self._label_padding)}


def _joined(cells: Sequence[Any], padding: int) -> Tensor:
    # An empty list would become floats.
    values = [each if each.numel() else each.long() for each in map(torch.as_tensor, cells)]
    return torch.stack(values) if values[0].ndim == 0 else pad_sequence(values, True, padding)
