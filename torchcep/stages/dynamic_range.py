"""Limits on the range of log energies, as decibel front-ends have them."""

import math

import torch
from torch import Tensor

from .._checks import flag, number
from ..ops.backends import can_bypass_dispatcher, needs_plain_torch
from ..ops.sequences import mask_padding
from .base import Stage


class LimitRange(Stage):
    """Raises values to no less than the item's own largest minus `width`.

    With `inplace`, it reuses its input's memory where no gradient is needed.
    """

    streaming_form = "top_db=None, which leaves only the fixed floor"

    def __init__(self, width: float, *, inplace: bool = False) -> None:
        super().__init__()
        self.width, self.inplace, self.context = number("width", width), flag("inplace", inplace), None

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        lowest = mask_padding(values.amax(1, keepdim=True), lengths, -1e30).amax(2, keepdim=True) - self.width
        return torch.maximum(values, lowest, out=_reusable(values, self.inplace))


class Rescale(Stage):
    """``scale * x + shift``. `inplace` is as in LimitRange."""

    def __init__(self, scale: float = 1.0, shift: float = 0.0, *, inplace: bool = False) -> None:
        super().__init__()
        self.scale, self.shift = number("scale", scale, -math.inf), number("shift", shift, -math.inf)
        self.inplace = flag("inplace", inplace)

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return torch.add(values.new_full((), self.shift), values, alpha=self.scale, out=_reusable(values, self.inplace))


def _reusable(values: Tensor, inplace: bool) -> Tensor | None:
    return values if inplace and can_bypass_dispatcher(values) and not needs_plain_torch() else None
