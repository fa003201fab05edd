"""A front-end's analysis on audio that arrives in chunks, where the C++ stream cannot take it."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..ops.settings import REFLECT, ZEROS, Operands, Settings, replaced
from .sources import Source, joined

if TYPE_CHECKING:
    from .base import BaseFrontEnd

_SPARE_SAMPLES = 2048


def reach_of(settings: Settings) -> int:
    """The fused operation's frame t is final once there are ``t * hop_length`` samples and this many more."""
    mirrored = 0 if settings.padding == ZEROS else settings.left_padding + (settings.padding == REFLECT)
    return max(settings.win_length - settings.left_padding, settings.hop_length - settings.count_offset, mirrored)


class AnalysisStream:
    """Holds the latest samples, and runs the sources on them with their framing moved to the next frame.

    Attributes:
        frontend: Nobody changes it meanwhile.
        held: ``(batch, samples)``.
        position: Where the next frame's hop begins, counted from the first sample held.
        states: By the place of each source, what it carries from chunk to chunk.
    """

    def __init__(self, frontend: "BaseFrontEnd", held: Tensor) -> None:
        self.frontend, self.held, self.position, self.states = frontend, held, 0, dict[int, Any]()
        # The sources with their tables, from the first chunk on.
        self._sources: list[tuple[Source, Operands]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("frontend", "held", "position", "states")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.frontend, self.held, self.position = state["frontend"], state["held"], state["position"]
        self.states, self._sources = state.get("states", {}), []

    def push(self, signal: Tensor, last: bool) -> Tensor:
        """Takes ``(batch, samples)``, and returns the new frames, as they are before the plan's tail."""
        frontend, held = self.frontend, torch.cat((self.held, signal), 1)
        if not self._sources:
            self._sources = [
                (each, each.operands(frontend, held.new_empty(0, 0), None)) for each in frontend._clean_plan().sources
            ]
        settings, channels = frontend._settings, []
        count_offset = settings.count_offset if last else settings.hop_length - reach_of(settings)
        framing = {"left_padding": settings.left_padding - self.position, "count_offset": count_offset - self.position}
        for place, (source, operands) in enumerate(self._sources):
            moved, state = replaced(source.settings, **framing), self.states.get(place)
            new, self.states[place] = source.advance(Operands(held, *operands[1:]), moved, state)
            channels.append(new)
        frames = joined(channels)
        self.held, self.position = held, self.position + frames.shape[2] * settings.hop_length
        # A window's worth always stays, for the reflection at the end, and one sample for the signal's pre-emphasis.
        spent = min(self.position - settings.left_padding - 1, held.shape[1] - settings.win_length - 1)
        # Slicing at every chunk would be slow.
        if spent > _SPARE_SAMPLES:
            self.held, self.position = held[:, spent:], self.position - spent
        return frames
