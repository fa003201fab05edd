"""Per-channel energy normalisation (Wang and others, 2017)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import flag, number
from ..ops.recursions import smooth
from .base import RecursiveStage
from .bounded import Bounded


class NormalizeEnergy(RecursiveStage):
    """``(E / (eps + M) ** alpha + delta) ** r - delta ** r``, where ``M += smoothing (E - M)``.

    M starts at 1, as librosa's does. With `learn`, each band learns its own smoothing, alpha, delta and r.
    """

    _sized_by_state = True

    def __init__(
        self,
        *,
        smoothing: float = 0.025,
        alpha: float = 0.98,
        delta: float = 2.0,
        r: float = 0.5,
        eps: float = 1e-6,
        learn: bool = False,
    ) -> None:
        super().__init__()
        self.eps, self._learn = number("eps", eps, 1e-15), flag("learn", learn)
        self._starts = (
            number("smoothing", smoothing, 0, 1, above=True),
            number("alpha", alpha, 0, 1, above=True),
            number("delta", delta, 0, 1e6, above=True),
            number("r", r, 0, 1, above=True),
        )

    def build(self, n_channels: int) -> int:
        smoothing, alpha, delta, r = (np.full(n_channels, start) for start in self._starts)
        self.smoothing = Bounded(smoothing, 1e-3, 1.0, self._learn)
        self.alpha = Bounded(alpha, 0.01, 1.0, self._learn)
        self.delta = Bounded(delta, 1e-3, 100.0, self._learn)
        self.r = Bounded(r, 0.01, 1.0, self._learn)
        return n_channels

    def advance(self, values: Tensor, state: Any) -> tuple[Tensor, Any]:
        start = torch.ones_like(values[..., 0]) if state is None else state
        smoothed = smooth(values, start, self.smoothing().to(values.dtype))
        alpha, delta, r = (setting().to(values.dtype)[:, None] for setting in (self.alpha, self.delta, self.r))
        gained = values * (-alpha * (self.eps + smoothed).log()).exp()
        # This form does not cancel where the energy is small.
        return delta**r * torch.expm1(r * torch.log1p(gained / delta)), smoothed[..., -1]
