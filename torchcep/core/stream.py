"""Running a front-end on audio that arrives in chunks."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from ..ops import steps
from ..ops.cpu_operations.streaming import NativeStream
from ..ops.dispatch import FusedWithFixedTables
from ..ops.modes import can_bypass_dispatcher, has_values, is_recording_for_elsewhere, needs_plain_torch
from ..ops.selection import may_launch
from ..ops.settings import REFLECT, ZEROS, Operands, Settings
from ..stages.base import step_of
from ..stages.inputs import full_precision
from ..stages.streams import ChainStream
from .waveforms import check_layout

_SPARE_SAMPLES = 2048
_NATIVE_TYPES = (torch.float32, torch.int16)
_MANY_SHORT_CHUNKS = "If these are many streams, begin with a longer chunk, or an empty one."


def reach_of(settings: Settings) -> int:
    """The fused operation's frame t is final once there are ``t * hop_length`` samples and this many more."""
    mirrored = 0 if settings.padding == ZEROS else settings.left_padding + (settings.padding == REFLECT)
    return max(settings.win_length - settings.left_padding, settings.hop_length - settings.count_offset, mirrored)


class Stream:
    """For inference: it records no gradients, and its memory does not grow with the audio.

    Do not train the front-end within an utterance: what is learned is read at its first chunk.

    Attributes:
        latency: Frame t is returned once ``t * output_hop_length + latency`` samples have been pushed.
    """

    # False where `_analyzed` does more than the fused operation.
    _may_be_native = True

    def __init__(self, frontend: Any, n_stages: int | None = None) -> None:
        """`frontend` is a BaseFrontEnd. With `n_stages`, only that many follow the fused operation."""
        self._frontend, self._n_stages = frontend, n_stages
        settings = frontend._settings
        self._reach = reach_of(settings)
        self._restart()
        self.latency = self._reach + self._stages.lookahead * settings.hop_length

    def __copy__(self) -> Self:
        """A stream that goes on by itself from here, on the same front-end."""
        return copy.deepcopy(self, {id(module): module for module in self._frontend.modules()})

    def _restart(self) -> None:
        self._plan = self._frontend._plan()
        self._stages = ChainStream([stage.stream() for stage in self._plan.tail[: self._n_stages]])
        self._utterance: Utterance | None = None
        # Where the next frame's hop begins, counted from the first sample held.
        self._position = 0

    def push(self, chunk: Tensor) -> Tensor:
        """Returns the frames that are now final, ``(..., n_features, frames)``. There may be none.

        Args:
            chunk: ``(..., samples)``, of any length. The leading dimensions stay the same until `flush`.
        """
        frontend, utterance = self._frontend, self._utterance
        if utterance and utterance.native and not frontend.dither and utterance.takes_as_it_is(chunk):
            return self._advance_natively(utterance, utterance.native, chunk, last=False)
        _refuse_export()
        signal = frontend._dithered(frontend._flat_signal(chunk))
        if signal.requires_grad:
            signal = signal.detach()
        if utterance is None:
            check_layout(chunk, _MANY_SHORT_CHUNKS)
            utterance = self._begin(chunk, signal)
        elif chunk.shape[:-1] != utterance.shape:
            raise ValueError(
                f"This chunk has shape {tuple(chunk.shape)}, but the stream began with "
                f"{tuple(utterance.shape)} before the samples. Call flush() before changing it."
            )
        if utterance.native is None:
            utterance.held = torch.cat((utterance.held, signal), 1)
            return self._advance(utterance, last=False)
        return _uncompiled(self._advance_natively)(utterance, utterance.native, _for_the_kernel(signal), last=False)

    def _begin(self, chunk: Tensor, signal: Tensor) -> "Utterance":
        self._restart()
        with torch.no_grad(), full_precision(signal):
            analyze = self._frontend._chunk_analyzer(self._plan, signal)
            utterance = Utterance(signal[:, :0], chunk.detach()[..., :0].clone(), analyze, chunk.shape[:-1])
            is_native = isinstance(analyze, FusedWithFixedTables) and analyze.is_native and has_values(signal)
            if self._may_be_native and is_native and len(signal):
                utterance.native = self._hand_over(analyze.operands(signal))
        self._utterance = utterance
        return utterance

    def _hand_over(self, operands: Operands) -> NativeStream:
        """Gives the C++ the fused operation and the stages up to the first that it lacks. The rest stay here."""
        tables: list[Tensor] = []
        tail: tuple[steps.Node, ...] = ()
        for stage in self._plan.tail[: self._n_stages]:
            if (step := step_of(stage, tables)) is None:
                break
            tail += (step,)
        links = self._stages.links
        self._stages, lookahead = ChainStream(links[len(tail) :]), ChainStream(links[: len(tail)]).lookahead
        return NativeStream(operands, self._plan.settings, self._reach, tail, tables, lookahead)

    def flush(self) -> Tensor:
        """Returns the remaining frames. The stream is then ready for another utterance."""
        _refuse_export()
        frontend = self._frontend
        if self._utterance is None:
            return frontend.window.new_zeros(frontend.n_features, 0, dtype=frontend.output_dtype)
        if (native := self._utterance.native) is None:
            features = self._advance(self._utterance, last=True)
        else:
            features = _uncompiled(self._advance_natively)(
                self._utterance, native, self._utterance.held.float(), last=True
            )
        self._utterance = None
        return features

    def _advance_natively(self, utterance: "Utterance", native: NativeStream, chunk: Tensor, last: bool) -> Tensor:
        frontend = self._frontend
        if not self._stages.links and frontend._gives_float32():
            return native.push(chunk, utterance.shape, last)
        features = native.push(chunk, utterance.held.shape[:1], last)
        with full_precision(features):
            return frontend._shaped_like(self._staged(features, last), utterance.like)

    def _staged(self, features: Tensor, last: bool) -> Tensor:
        if not self._stages.links:
            return features
        with torch.no_grad():
            staged = self._stages.push(features if features.numel() else None, last)
        return features.new_zeros(len(features), self._frontend.n_features, 0) if staged is None else staged

    def _advance(self, utterance: "Utterance", last: bool) -> Tensor:
        frontend, settings, held = self._frontend, self._plan.settings, utterance.held
        count_offset = settings.count_offset if last else settings.hop_length - self._reach
        moved = settings._replace(
            left_padding=settings.left_padding - self._position, count_offset=count_offset - self._position
        )
        with full_precision(held):
            analyzed = self._analyzed(utterance, moved)
            features = self._staged(analyzed, last)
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
    # Of a chunk's items.
    shape: torch.Size
    # Where there is one, it holds the samples.
    native: NativeStream | None = None

    def takes_as_it_is(self, chunk: Any) -> bool:
        """Whether the C++ can read it. This spares the usual chunk a dozen calls."""
        return (
            can_bypass_dispatcher(chunk)
            and chunk.dtype in _NATIVE_TYPES
            and chunk.is_cpu
            and chunk.ndim > 0
            and chunk.shape[:-1] == self.shape
            and chunk.is_contiguous()
            and not (chunk.is_neg() or needs_plain_torch())
        )


def _refuse_export() -> None:
    if is_recording_for_elsewhere():
        raise RuntimeError(
            "A stream keeps its state in Python, so an exported or traced graph would repeat one chunk's work. "
            "Export torchcep.export.StreamingStep(frontend), whose state is tensors."
        )


def _uncompiled(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """The compiler would not keep a tensor alive for the sake of its address."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def _for_the_kernel(signal: Tensor) -> Tensor:
    if not signal.is_cpu or needs_plain_torch() or not may_launch(signal):
        raise RuntimeError("This utterance began with plain CPU tensors, and must go on with them. Call flush() first.")
    return signal.float().resolve_neg().contiguous()
