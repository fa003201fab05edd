"""The fused operation, described without its tensors."""

from typing import NamedTuple

import torch

from ..settings import Operands, Settings


class Variant(NamedTuple):
    """All that decides which compiled kernel runs a call. With no gradient `wanted`, it is the forward pass."""

    settings: Settings
    n_bands: int
    n_features: int
    sample_type: torch.dtype
    has_lengths: bool
    wanted: tuple[bool, ...] = ()

    @classmethod
    def of(cls, operands: Operands, settings: Settings, wanted: tuple[bool, ...] = ()) -> "Variant":
        n_features = 0 if operands.matrix is None else operands.matrix.shape[0]
        sizes = operands.weights.shape[0], n_features
        return cls(settings, *sizes, operands.waveform.dtype, operands.lengths is not None, wanted)
