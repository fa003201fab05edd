"""Batches for a model with an attached front-end."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._docstrings import documented
from .replacing import padded_batch

_IGNORED_LABEL = -100


@documented
class Collator:
    """A ``data_collator`` for rows with ``input_values``, one clip at the front-end's rate, and perhaps ``labels``.

    It pads the clips and marks their samples in ``attention_mask``. Labels are classes; or lists of tokens, which it
    pads with -100.

    Args:
        model: Its config names the token that starts the decoder. The model adds that itself, so it is taken off the
            labels. By default nothing is.
    """

    def __init__(self, model: Any = None) -> None:
        self._start_token = getattr(getattr(model, "config", None), "decoder_start_token_id", None)

    def __call__(self, rows: Sequence[Mapping[str, Any]]) -> dict[str, Tensor]:
        if any("input_values" not in row for row in rows):
            raise ValueError(f"Each row needs its samples as 'input_values'. The first has {list(rows[0])}.")
        audio, lengths = padded_batch([row["input_values"] for row in rows])
        batch = {
            "input_values": audio,
            "attention_mask": (torch.arange(audio.shape[1]) < lengths[:, None]).to(torch.int8),
        }
        if (key := next((key for key in ("labels", "label") if key in rows[0]), None)) is None:
            return batch
        labels = [torch.as_tensor(row[key]) for row in rows]
        if labels[0].ndim == 0 or (labels[0].is_floating_point() and len(labels[0])):
            return batch | {"labels": torch.stack(labels)}
        tokens = [each[1:] if each[:1].tolist() == [self._start_token] else each.long() for each in labels]
        return batch | {
            "labels": torch.nn.utils.rnn.pad_sequence(tokens, batch_first=True, padding_value=_IGNORED_LABEL)
        }
