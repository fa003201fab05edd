"""A front-end's analysis on audio that arrives in chunks, where the C++ stream cannot take it."""

from typing import Any

import torch
from torch import Tensor

from ..ops.settings import REFLECT, ZEROS, Operands, Settings, replaced
from .plan import Plan

_SPARE_SAMPLES = 2048


def reach_of(settings: Settings) -> int:
    """The fused operation's frame t is final once there are ``t * hop_length`` samples and this many more."""
    mirrored = 0 if settings.padding == ZEROS else settings.left_padding + (settings.padding == REFLECT)
    return max(settings.win_length - settings.left_padding, settings.hop_length - settings.count_offset, mirrored)


class AnalysisStream:
    """Holds the latest samples, and runs the usual analysis on them with its framing moved to the next frame.

    Attributes:
        frontend: A `BaseFrontEnd`, which nobody changes meanwhile.
        held: ``(batch, samples)``.
        position: Where the next frame's hop begins, counted from the first sample held.
        operands: The tables of the fused operation, worked out at the first chunk.
    """

    def __init__(self, frontend: Any, plan: Plan, held: Tensor) -> None:
        self.frontend, self.plan, self.held, self.position = frontend, plan, held, 0
        self.operands: Operands | None = None

    def push(self, signal: Tensor, last: bool) -> Tensor:
        """Takes ``(batch, samples)``, and returns the new frames, as they are before the plan's tail."""
        settings, held = self.plan.settings, torch.cat((self.held, signal), 1)
        if self.operands is None:
            self.operands = self.frontend._operands(self.plan, held.new_empty(0, 0), None)
        count_offset = settings.count_offset if last else settings.hop_length - reach_of(settings)
        moved = replaced(
            settings, left_padding=settings.left_padding - self.position, count_offset=count_offset - self.position
        )
        frames = self._analyze(replaced(self.operands, waveform=held), moved)
        self.held, self.position = held, self.position + frames.shape[2] * settings.hop_length
        # A window's worth always stays, for the reflection at the end, and one sample for the signal's pre-emphasis.
        spent = min(self.position - settings.left_padding - 1, held.shape[1] - settings.win_length - 1)
        # Slicing at every chunk would be slow.
        if spent > _SPARE_SAMPLES:
            self.held, self.position = held[:, spent:], self.position - spent
        return frames

    def _analyze(self, operands: Operands, settings: Settings) -> Tensor:
        return self.frontend._analyze(self.plan, operands, settings)
