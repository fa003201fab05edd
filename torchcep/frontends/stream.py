"""Running a front-end on audio that arrives in chunks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..ops.settings import REFLECT, ZEROS, Settings
from ..stages.base import Stage
from ..stages.inputs import full_precision
from ..stages.streams import ChainStream

if TYPE_CHECKING:
    from .base import BaseFrontEnd

_SPARE_SAMPLES = 2048


class Stream:
    """For inference: it records no gradients, and its memory does not grow with the audio.

    Do not train the front-end within an utterance: learned filters are read at its first chunk.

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
        self._utterance: _Utterance | None = None
        # Where the next frame's hop begins, counted from the first sample held.
        self._position = 0

    def push(self, chunk: Tensor) -> Tensor:
        """Takes ``(..., samples)``, of any length, and returns the frames that are now final."""
        signal, utterance = self._frontend._flat_signal(chunk), self._utterance
        if signal.requires_grad:
            signal = signal.detach()
        if utterance is None:
            like, analyse = chunk.detach()[..., :0].clone(), self._frontend._chunk_analyser(signal)
            utterance = self._utterance = _Utterance(signal[:, :0], like, analyse)
        elif chunk.shape[:-1] != utterance.like.shape[:-1]:
            raise ValueError(
                f"This chunk has shape {tuple(chunk.shape)}, but the stream began with "
                f"{tuple(utterance.like.shape[:-1])} before the samples. Call flush() before changing it."
            )
        utterance.held = torch.cat((utterance.held, signal), 1)
        return self._advance(utterance, last=False)

    def flush(self) -> Tensor:
        """Returns the remaining frames. The stream is then ready for another utterance."""
        if self._utterance is None:
            return self._frontend.window.new_zeros(self._frontend.n_features, 0)
        features = self._advance(self._utterance, last=True)
        self._restart()
        return features

    def _advance(self, utterance: "_Utterance", last: bool) -> Tensor:
        frontend, settings, held = self._frontend, self._frontend._settings, utterance.held
        extra = settings.extra if last else settings.hop_length - self._reach
        moved = Settings._make((*settings[:3], settings.left - self._position, extra - self._position, *settings[5:]))
        with full_precision(held):
            features = analysed = utterance.analyse(held, moved)
            if self._chain:
                with torch.no_grad():
                    staged = self._stages.push(analysed if analysed.numel() else None, last)
                features = analysed.new_zeros(len(held), frontend.n_features, 0) if staged is None else staged
        self._position += analysed.shape[2] * settings.hop_length
        # A window's worth always stays, for the reflection at the end. Slicing is slow, so a little more may.
        spent = min(self._position - settings.left, held.shape[1] - settings.win_length - 1)
        if spent > _SPARE_SAMPLES:
            utterance.held, self._position = held[:, spent:], self._position - spent
        return frontend._shaped_like(features, utterance.like)


@dataclass
class _Utterance:
    held: Tensor
    like: Tensor
    analyse: Callable[[Tensor, Settings], Tensor]
