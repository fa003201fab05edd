"""Learned values that stay within bounds for any parameter value."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..modules.base import OffsetModule

# A step of Adam at a learning rate of 0.001 then changes a value by 0.4%.
STEP_SCALE = 4.0
# The same step then moves an exponent by 0.0005, and so a log energy of 16 by 0.4%.
_FROM_ZERO_SCALE = 1 / 8


def mirrored_step(offset: Tensor, below: Tensor | float, above: Tensor | float) -> Tensor:
    """``STEP_SCALE * offset``, mirrored back at ``-below`` and at `above`.

    A sigmoid would saturate and a clamp would stick; a mirror keeps the full gradient everywhere.
    """
    span = below + above
    period = 2 * span / STEP_SCALE
    # Reducing the offset first keeps the largest floats from overflowing.
    phase = (STEP_SCALE * (offset % period) + below) % (2 * span)
    folded = torch.where(phase <= span, phase, 2 * span - phase) - below
    return torch.where((offset >= -below / STEP_SCALE) & (offset <= above / STEP_SCALE), STEP_SCALE * offset, folded)


class Bounded(OffsetModule, internal=True):
    """Positive values from `low` to `high`, fixed or learned as an offset of their logarithm."""

    start: Tensor
    room: Tensor

    def __init__(self, start: ArrayLike, low: float, high: float, learn: bool) -> None:
        super().__init__()
        values = np.atleast_1d(np.asarray(start, dtype=np.float64))
        self._high = max(high, float(values.max()))
        self.register_table("start", values)
        self.register_table("room", np.log([values / np.minimum(low, values / 2), self._high / values]))
        self.offset = nn.Parameter(torch.zeros(len(values), dtype=torch.float32)) if learn else None

    def forward(self) -> Tensor:
        if self.offset is None:
            return self.start
        below, above = self.room.unbind()
        values = self.start * mirrored_step(self.offset.to(self.start.dtype), below, above).exp()
        # Rounding may overshoot the bound; taking off only the excess keeps the gradient.
        return values - (values - self._high).clamp_min(0).detach()


class FromZero(OffsetModule, internal=True):
    """Values in [0, 1] that start at 0, where a logarithm could not: exponents of a root that starts as the log."""

    start: Tensor

    def __init__(self, count: int, learn: bool) -> None:
        super().__init__()
        self.register_table("start", np.zeros(count))
        self.offset = nn.Parameter(torch.zeros(count, dtype=torch.float32)) if learn else None

    def forward(self) -> Tensor:
        if self.offset is None:
            return self.start
        return self.start + mirrored_step(self.offset.to(self.start.dtype) * _FROM_ZERO_SCALE, 0.0, 1.0)
