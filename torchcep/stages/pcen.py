"""Per-channel energy normalisation (Wang and others, 2017)."""

from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from .._checks import choice, flag, number
from ..ops.reference.gain_control import energy_normalized, energy_start
from ..ops.reference.sequences import take_frames
from ..ops.specs import steps
from .bounded import Bounded
from .flow import Flow, Memory
from .kinds import RecursiveStage

PcenStart = Literal["first_frame", "one"]


class NormalizeEnergy(RecursiveStage):
    """``(E / (eps + M) ** alpha + delta) ** r - delta ** r``, where ``M += smoothing (E - M)``.

    This is PCEN, on linear band energies E.

    Args:
        smoothing: The share of each frame in M, above 0 and up to 1.
        alpha: How fully the smoothed energy is divided out, above 0 and up to 1.
        delta: The bias before the root, above 0 and up to 1e6.
        r: The exponent of the root, above 0 and up to 1.
        eps: Added to the smoothed energy, from 1e-15 up.
        learn: Learns each band's own `smoothing`, `alpha`, `delta` and `r`.
        start: Where M begins: at the ``"first_frame"``; or at ``"one"``, as in librosa, which mutes the first seconds
            of quiet audio.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> NormalizeEnergy()(torch.ones(1, 1))
        tensor([[0.3178]])

    References:
        Y. Wang, P. Getreuer, T. Hughes, R. F. Lyon and R. A. Saurous, "Trainable frontend for robust and far-field
        keyword spotting", ICASSP, 2017.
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
        start: PcenStart = "first_frame",
    ) -> None:
        super().__init__()
        self.eps, self._learn = number("eps", eps, 1e-15), flag("learn", learn)
        self.start = choice("start", start, get_args(PcenStart))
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

    def _settings(self) -> list[Tensor]:
        return [setting() for setting in (self.smoothing, self.alpha, self.delta, self.r)]

    def advance(self, values: Tensor, state: Any) -> tuple[Tensor, Any]:
        state = energy_start(values, self.start == "first_frame") if state is None else state
        return energy_normalized(values, state, self.eps, *(each.to(values.dtype) for each in self._settings()))

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        tables += self._settings()
        return steps.Pcen(self.eps, from_first_frame=self.start == "first_frame")

    def _recur_in_flow(self, flow: Flow, memory: Memory) -> Tensor:
        wait = -flow.first()
        fresh = take_frames(flow.values, wait.clamp(0, flow.n_frames - 1)) if self.start == "first_frame" else 1.0
        start = torch.where(wait < 0, memory.recall(flow.values, flow.n_channels, 1), fresh)
        return self._advance_from(flow, memory, start, steady=start)
