"""Limits on the range of log energies, as decibel front-ends have them."""

import math

from torch import Tensor

from .._checks import number
from ..ops.specs import steps
from .base import Stage


class LimitRange(Stage):
    """Raises values to no less than the item's own largest minus `width`.

    Args:
        width: The range that is kept, in the units of the input, from 0 up.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> LimitRange(80)(torch.tensor([[-100.0, 10.0]])).tolist()
        [[-70.0, 10.0]]
    """

    streaming_form = "top_db=None, which leaves only the fixed floor"

    def __init__(self, width: float) -> None:
        super().__init__()
        self.width, self.context = number("width", width), None

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        return steps.LimitRange(self.width)


class Rescale(Stage):
    """``scale * x + shift``.

    Args:
        scale: Any finite number.
        shift: Any finite number.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> Rescale(2.0, 1.0)(torch.tensor([[3.0]]))
        tensor([[7.]])
    """

    def __init__(self, scale: float = 1.0, shift: float = 0.0) -> None:
        super().__init__()
        self.scale, self.shift = number("scale", scale, -math.inf), number("shift", shift, -math.inf)

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        return steps.Rescale(self.scale, self.shift)
