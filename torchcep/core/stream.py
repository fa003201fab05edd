"""Running a front-end on audio that arrives in chunks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..ops.settings import REFLECT, ZEROS, Settings
from ..stages.inputs import full_precision
from ..stages.streams import ChainStream
from .waveforms import check_layout

_SPARE_SAMPLES = 2048
_MANY_SHORT_CHUNKS = "If these are many streams, begin with a longer chunk, or an empty one."


class Stream:
    """For inference: it records no gradients, and its memory does not grow with the audio.

    Do not train the front-end within an utterance: learned filters are read at its first chunk.

    Attributes:
        latency: Frame t is returned once ``t * output_hop_length + latency`` samples have been pushed.
    """

    def __init__(self, frontend: Any, n_stages: int | None = None) -> None:
        """`frontend` is a BaseFrontEnd. With `n_stages`, only that many follow the fused operation."""
        self._frontend, self._n_stages = frontend, n_stages
        settings = frontend._settings
        mirrored = 0 if settings.padding == ZEROS else settings.left_padding + (settings.padding == REFLECT)
        self._reach = max(
            settings.win_length - settings.left_padding, settings.hop_length - settings.count_offset, mirrored
        )
        self._restart()
        self.latency = self._reach + self._stages.lookahead * settings.hop_length

    def _restart(self) -> None:
        self._plan = self._frontend._plan()
        self._stages = ChainStream([stage.stream() for stage in self._plan.tail[: self._n_stages]])
        self._utterance: Utterance | None = None
        # Where the next frame's hop begins, counted from the first sample held.
        self._position = 0

    def push(self, chunk: Tensor) -> Tensor:
        """Takes ``(..., samples)``, of any length, and returns the frames that are now final."""
        signal, utterance = self._frontend._dithered(self._frontend._flat_signal(chunk)), self._utterance
        if signal.requires_grad:
            signal = signal.detach()
        if utterance is None:
            check_layout(chunk, _MANY_SHORT_CHUNKS)
            self._restart()
            with torch.no_grad(), full_precision(signal):
                analyze = self._frontend._chunk_analyzer(self._plan, signal)
            utterance = self._utterance = Utterance(signal[:, :0], chunk.detach()[..., :0].clone(), analyze)
        elif chunk.shape[:-1] != utterance.like.shape[:-1]:
            raise ValueError(
                f"This chunk has shape {tuple(chunk.shape)}, but the stream began with "
                f"{tuple(utterance.like.shape[:-1])} before the samples. Call flush() before changing it."
            )
        utterance.held = torch.cat((utterance.held, signal), 1)
        return self._advance(utterance, last=False)

    def flush(self) -> Tensor:
        """Returns the remaining frames. The stream is then ready for another utterance."""
        frontend = self._frontend
        if self._utterance is None:
            return frontend.window.new_zeros(frontend.n_features, 0, dtype=frontend.output_dtype)
        features = self._advance(self._utterance, last=True)
        self._utterance = None
        return features

    def _advance(self, utterance: "Utterance", last: bool) -> Tensor:
        frontend, settings, held = self._frontend, self._plan.settings, utterance.held
        count_offset = settings.count_offset if last else settings.hop_length - self._reach
        moved = settings._replace(
            left_padding=settings.left_padding - self._position, count_offset=count_offset - self._position
        )
        with full_precision(held):
            features = analyzed = self._analyzed(utterance, moved)
            if self._plan.tail:
                with torch.no_grad():
                    staged = self._stages.push(analyzed if analyzed.numel() else None, last)
                features = analyzed.new_zeros(len(held), frontend.n_features, 0) if staged is None else staged
        self._position += analyzed.shape[2] * settings.hop_length
        # A window's worth always stays, for the reflection at the end, and one sample for the signal's pre-emphasis.
        # Slicing is slow, so a little more may.
        spent = min(self._position - settings.left_padding - 1, held.shape[1] - settings.win_length - 1)
        if spent > _SPARE_SAMPLES:
            utterance.held, self._position = held[:, spent:], self._position - spent
        return frontend._shaped_like(features, utterance.like)

    def _analyzed(self, utterance: "Utterance", settings: Settings) -> Tensor:
        """The new frames, before the plan's tail."""
        return utterance.analyze(utterance.held, settings)


@dataclass
class Utterance:
    held: Tensor
    like: Tensor
    analyze: Callable[[Tensor, Settings], Tensor]
