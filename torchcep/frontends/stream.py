"""Running a front-end on audio that arrives in chunks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..ops.settings import REFLECT, ZEROS
from ..stages.base import Stage
from ..stages.inputs import full_precision
from ..stages.streams import ChainStream

if TYPE_CHECKING:
    from .base import BaseFrontEnd


class Stream:
    """For inference: it records no gradients, and its memory does not grow with the audio.

    Attributes:
        latency: Frame t is returned once ``t * hop_length + latency`` samples have been pushed.
    """

    def __init__(self, frontend: "BaseFrontEnd", stages: Sequence[Stage]) -> None:
        self._frontend, self._chain = frontend, stages
        settings = frontend._settings
        mirrored = 0 if settings.padding == ZEROS else settings.left + (settings.padding == REFLECT)
        self._reach = max(settings.win_length - settings.left, settings.hop_length - settings.extra, mirrored)
        self._restart()
        self.latency = self._reach + self._stages.lookahead * settings.hop_length

    def _restart(self) -> None:
        self._stages = ChainStream([stage.stream() for stage in self._chain])
        self._held: Tensor | None = None
        self._like: Tensor | None = None
        # Where the next frame's hop begins, counted from the first sample held.
        self._position = 0

    def push(self, chunk: Tensor) -> Tensor:
        """Takes ``(..., samples)``, of any length, and returns the frames that are now final."""
        if torch.is_grad_enabled():
            with torch.no_grad():
                return self.push(chunk)
        signal = self._frontend._flat_signal(chunk)
        if self._like is None or self._held is None:
            self._like, self._held = chunk[..., :0].clone(), signal[:, :0]
        elif chunk.shape[:-1] != self._like.shape[:-1]:
            raise ValueError(
                f"This chunk has shape {tuple(chunk.shape)}, but the stream began with {tuple(self._like.shape[:-1])} "
                "before the samples. Call flush() before changing it."
            )
        return self._advance(torch.cat([self._held, signal], 1), self._like, last=False)

    @torch.no_grad()
    def flush(self) -> Tensor:
        """Returns the remaining frames. The stream is then ready for another utterance."""
        if self._like is None or self._held is None:
            return self._frontend.window.new_zeros(self._frontend.n_features, 0)
        features = self._advance(self._held, self._like, last=True)
        self._restart()
        return features

    def _advance(self, held: Tensor, like: Tensor, last: bool) -> Tensor:
        frontend, settings = self._frontend, self._frontend._settings
        extra = settings.extra if last else settings.hop_length - self._reach
        moved = settings._replace(left=settings.left - self._position, extra=extra - self._position)
        with full_precision(held):
            analysed = frontend._analyse(held, None, moved)
            features = self._stages.push(analysed if analysed.numel() else None, last)
        if features is None:
            features = analysed.new_zeros(held.shape[0], frontend.n_features, 0)
        self._position += analysed.shape[2] * settings.hop_length
        # A window's worth always stays, for the reflection at the end.
        spent = max(min(self._position - settings.left, held.shape[1] - settings.win_length - 1), 0)
        self._held, self._position = held[:, spent:], self._position - spent
        return frontend._shaped_like(features, like)
