"""Learned values that stay within bounds for any parameter value."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..modules.base import OffsetModule
from ..ops.dispatch.operations import run
from ..ops.settings import in_type_of
from ..ops.specs.offsets import BoundedValues


class Bounded(OffsetModule, internal=True):
    """Positive values from `low` to `high`, fixed or learned as an offset of their logarithm."""

    start: Tensor
    room: Tensor
    _starting_tables = ("start", "room")

    def __init__(self, start: ArrayLike, low: float, high: float, learn: bool) -> None:
        super().__init__()
        values = np.atleast_1d(np.asarray(start, dtype=np.float64))
        self._operation = BoundedValues(high := max(high, float(values.max())))
        self.register_table("start", values)
        self.register_table("room", np.log([values / np.minimum(low, values / 2), high / values]))
        self.offset = nn.Parameter(torch.zeros(len(values), dtype=torch.float32)) if learn else None

    def forward(self) -> Tensor:
        if (offset := self._todays_offset()) is None:
            return self.start
        return run(self._operation, in_type_of(self.start, offset), self.start, self.room)[0]


class FromZero(OffsetModule, internal=True):
    """Values in [0, 1] that start at 0, where a logarithm could not: exponents of a root that starts as the log."""

    start: Tensor
    _starting_tables = ("start",)

    def __init__(self, count: int, learn: bool) -> None:
        super().__init__()
        self.register_table("start", np.zeros(count))
        self.offset = nn.Parameter(torch.zeros(count, dtype=torch.float32)) if learn else None

    def forward(self) -> Tensor:
        if (offset := self._todays_offset()) is None:
            return self.start
        return run(BoundedValues(None), in_type_of(self.start, offset), self.start, self.start)[0]
