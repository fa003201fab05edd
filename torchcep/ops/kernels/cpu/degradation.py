"""Launches the loop that puts band powers into given conditions. It has no backward pass."""

import torch
from torch import Tensor

from ...reference.degradation.conditions import Conditions, count_knots
from . import native


def degraded(powers: Tensor, lengths: Tensor | None, conditions: Conditions) -> Tensor:
    powers, lengths = native.dense_batch(powers, lengths)
    batch, bands, frames = powers.shape
    track = bands, frames + conditions.frames_apart * (batch - 1)
    shapes: dict[str, tuple[int, ...]] = {
        "noise_knots": (batch, bands, count_knots(frames, conditions.frames_per_knot)),
        **dict.fromkeys(("band_shares", "leaking_shares"), (bands,)),
        **dict.fromkeys(("babble_share", "noise_ratio"), (batch,)),
        **dict.fromkeys(("ripple", "fluctuation", "agreement", "babble"), track),
        "flicker": (1, track[1]),
    }
    types = dict.fromkeys(("band_below", "band_above"), torch.int64)
    fields = [
        native.as_dense(field, shapes.get(name, (batch, bands)), types.get(name, torch.float32))
        if isinstance(field, Tensor)
        else field
        for name, field in conditions._asdict().items()
    ]
    addresses = [field.data_ptr() if isinstance(field, Tensor) else field for field in fields]
    out = torch.empty_like(powers)
    native.kernel.degrade(native.sequences(powers, lengths), addresses, out.data_ptr(), torch.get_num_threads())
    return out
