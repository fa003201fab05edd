"""Running a front-end on audio that arrives in chunks."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from ..modules.pickling import Versioned
from ..modules.snapshots import frozen_copy
from ..ops.dispatch.backends import NATIVE, may_launch, operations_backend
from ..ops.dispatch.operations import fused_backend
from ..ops.kernels.cpu.stream import Analysis, NativeStream
from ..ops.runtime.modes import is_plain_eager, needs_plain_torch
from ..stages.base import Stage
from ..stages.inputs import full_precision
from ..stages.scheduler import leading_tail
from ..stages.streams import ChainStream, StageStream
from .analysis_stream import AnalysisStream, reach_of
from .resampling import ResamplingState
from .waveforms import check_layout, refuse_export_of_stream

if TYPE_CHECKING:
    from .base import BaseFrontEnd

_NATIVE_TYPES = (torch.float32, torch.int16)
_MANY_SHORT_CHUNKS = "If these are many streams, begin with a longer chunk, or an empty one."


@dataclass
class Utterance:
    """A stream's work from its first chunk to its flush."""

    # A chunk of no samples, whose leading dimensions and type the results follow.
    like: Tensor
    items: torch.Size
    # From samples to frames. The C++ one also runs the first stages.
    source: NativeStream | AnalysisStream
    # The remaining stages.
    links: Sequence[StageStream]
    resampling: ResamplingState | None = None

    def is_native_chunk(self, chunk: Any) -> bool:
        """Whether the C++ can read the chunk as it is, so that checking and converting it can be skipped."""
        return (
            type(self.source) is NativeStream
            and self.resampling is None
            and type(chunk) is Tensor
            and is_plain_eager(())
            and chunk.dtype in _NATIVE_TYPES
            and chunk.is_cpu
            and chunk.ndim > 0
            and chunk.shape[:-1] == self.items
        )

    def has_native_part(self) -> bool:
        return any(isinstance(part, NativeStream) for part in (self.source, *self.links))


class Stream(Versioned):
    """For inference: it runs as in eval mode, with no gradients, and its memory does not grow with the audio.

    An utterance runs on the parameters and statistics that the front-end has at its first chunk. A copy or a pickle of
    a stream goes on from the same place, by itself.

    Attributes:
        latency: Frame t is returned once ``t * output_hop_length + latency`` samples have been pushed. Both count
            at the front-end's `sample_rate`, whatever its `input_rate`.
    """

    def __init__(self, frontend: "BaseFrontEnd", n_stages: int | None = None) -> None:
        """With `n_stages`, only that many follow the sources."""
        self._frontend, self._n_stages = frontend, n_stages
        self._utterance: Utterance | None = None
        settings = frontend._settings
        self.latency = reach_of(settings) + lookahead_of(frontend._clean_plan().tail[:n_stages]) * settings.hop_length
        if (resampler := frontend.resampler) is not None:
            self.latency += resampler.output_lengths(resampler.stream().latency + 1)

    def push(self, chunk: Tensor) -> Tensor:
        """Returns the frames that are now final, laid out as the front-end's features are. There may be none.

        Args:
            chunk: ``(..., samples)``, of any length. The leading dimensions stay the same until `flush`.
        """
        frontend, utterance = self._frontend, self._utterance
        if utterance and utterance.is_native_chunk(chunk) and (frontend._scales_int16 or chunk.is_floating_point()):
            return self._advance(utterance, chunk, last=False)
        refuse_export_of_stream()
        signal = frontend._flat_signal(chunk).detach()
        if utterance is None:
            check_layout(chunk, _MANY_SHORT_CHUNKS)
            with torch.no_grad(), full_precision(signal):
                utterance = Utterance(chunk.detach()[..., :0].clone(), chunk.shape[:-1], *self._new_parts(signal))
            if frontend.resampler is not None:
                utterance.resampling = frontend.resampler._begin_utterance(signal)
            self._utterance = utterance
        elif chunk.shape[:-1] != utterance.items:
            raise ValueError(
                f"This chunk has shape {tuple(chunk.shape)}, but the stream began with "
                f"{tuple(utterance.items)} before the samples. Call flush() before changing it."
            )
        return self._convert_and_advance(utterance, signal, last=False)

    def flush(self) -> Tensor:
        """Returns the remaining frames. The stream is then ready for another utterance."""
        refuse_export_of_stream()
        frontend, utterance = self._frontend, self._utterance
        if utterance is None:
            shape = (0, frontend.n_features) if frontend.time_major else (frontend.n_features, 0)
            return frontend.window.new_zeros(shape, dtype=frontend.output_dtype)
        no_samples = utterance.like.new_empty(utterance.items.numel(), 0, dtype=torch.float32)
        features = self._convert_and_advance(utterance, no_samples, last=True)
        self._utterance = None
        return features

    def _new_parts(self, signal: Tensor) -> tuple[NativeStream | AnalysisStream, list[StageStream]]:
        """The C++ takes all that it can, and copies the tables that it needs. The rest runs on frozen copies."""
        frontend, batch = self._frontend, len(signal)
        plan = frontend._clean_plan()
        settings, stages, n_in = (
            plan.settings,
            plan.tail[: self._n_stages],
            sum(each.n_channels() for each in plan.sources),
        )
        operands = plan.sources[0].operands(frontend, signal, None)
        is_plain = batch > 0 and is_plain_eager((signal,))
        if not (is_plain and operations_backend(operands.window) is NATIVE):
            return AnalysisStream(frozen_copy(frontend), signal[:, :0]), [frozen_copy(each).stream() for each in stages]
        if not plan.is_one_fused_operation or fused_backend(operands, settings) is not NATIVE:
            return AnalysisStream(frozen_copy(frontend), signal[:, :0]), _links(stages, batch, n_in)
        tail, tables, taken, rest = leading_tail(stages, NATIVE)
        source = NativeStream(
            Analysis(operands, settings, reach_of(settings)),
            tail,
            tables,
            batch=batch,
            n_in=n_in,
            lookahead=lookahead_of(taken),
            time_major=frontend.time_major and not rest,
        )
        return source, _links(rest, batch, tail.needs(n_in).n_out) if rest else []

    def _convert_and_advance(self, utterance: Utterance, signal: Tensor, last: bool) -> Tensor:
        has_native_part = utterance.has_native_part()
        if has_native_part and (not signal.is_cpu or needs_plain_torch() or not may_launch(signal)):
            raise RuntimeError(
                "This utterance began with plain CPU tensors, and must go on with them. Call flush() first."
            )
        if utterance.resampling is not None:
            signal = utterance.resampling.advance(signal, last)
        if not has_native_part:
            return self._advance(utterance, signal, last)
        # The compiler cannot follow a call into the C++.
        advance = torch.compiler.disable(self._advance) if torch.compiler.is_compiling() else self._advance
        return advance(utterance, signal.float(), last)

    def _advance(self, utterance: Utterance, signal: Tensor, last: bool) -> Tensor:
        frontend, source = self._frontend, utterance.source
        if isinstance(source, NativeStream) and not utterance.links and frontend._gives_float32():
            return source.push_chunk(signal, utterance.items, last)
        batch = utterance.items.numel()
        with torch.no_grad(), full_precision(signal):
            if isinstance(source, NativeStream):
                features = source.push_chunk(signal, (batch,), last)
                features = features.mT if source.time_major else features
            else:
                features = source.push(signal, last)
            frames = features if features.numel() else None
            for link in utterance.links:
                frames = link.push(frames, last)
        if frames is None:
            frames = features.new_zeros(batch, frontend.n_features, 0) if utterance.links else features
        return frontend._shaped_like(frames, utterance.like)

    def __copy__(self) -> Self:
        """Shares only the front-end."""
        return copy.deepcopy(self, {id(module): module for module in self._frontend.modules()})


def lookahead_of(stages: Sequence[Stage]) -> int:
    """It also raises for a stage that cannot stream."""
    return ChainStream([stage.stream() for stage in stages]).lookahead


def _links(stages: Sequence[Stage], batch: int, n_in: int) -> list[StageStream]:
    """A C++ stream for each run of stages that it can take, and a stage's own stream for each other."""
    links: list[StageStream] = []
    while stages:
        tail, tables, taken, rest = leading_tail(stages, NATIVE)
        if taken:
            links.append(NativeStream(None, tail, tables, batch=batch, n_in=n_in, lookahead=lookahead_of(taken)))
        else:
            taken, rest = stages[:1], stages[1:]
            links.append(frozen_copy(stages[0]).stream())
        for stage in taken:
            n_in = stage.bind(n_in)
        stages = rest
    return links
