"""Limits on the range of log energies, as decibel front-ends have them."""

import math

import torch
from torch import Tensor

from .._checks import number
from ..ops.sequences import mask_padding
from .base import Stage


class LimitRange(Stage):
    """Raises values to no less than the item's own largest minus `width`."""

    streaming_form = "top_db=None, which leaves only the fixed floor"

    def __init__(self, width: float) -> None:
        super().__init__()
        self.width, self.context = number("width", width), None

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return torch.maximum(values, mask_padding(values, lengths, -1e30).amax((1, 2), keepdim=True) - self.width)


class Rescale(Stage):
    """``scale * x + shift``."""

    def __init__(self, scale: float = 1.0, shift: float = 0.0) -> None:
        super().__init__()
        self.scale, self.shift = number("scale", scale, -math.inf), number("shift", shift, -math.inf)

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        # One pass over the values, and a shift too small for an ONNX optimiser to tell from zero stays in the graph.
        return torch.add(values.new_full((), self.shift), values, alpha=self.scale)
