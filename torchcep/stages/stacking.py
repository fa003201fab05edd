"""Joining neighbouring frames, which may lower the frame rate."""

from typing import Any, Literal

import torch
from torch import Tensor

from .._checks import MAX_CONTEXT, choice, whole_number
from ..ops.reference.stacking import strided_count
from ..ops.specs import steps
from .base import Stage
from .streams import StageStream, join


class Stack(Stage):
    """Joins `frames` neighbouring frames into one, at every `stride`-th frame. T frames give ``ceil(T / stride)``.

    ``Stack(7, 6)`` is FunASR's low frame rate.

    Args:
        frames: How many to join, from 1 to 255.
        stride: The step between results, in frames, from 1 to 255.
        before: How many of them come before the present frame. By default ``(frames - 1) // 2``.
        padding: What lies beyond an item's ends: its end frames ``"repeat"``, or ``"zeros"``.
        order: The results go ``"by_frame"``, all channels of one frame and then the next; or ``"by_channel"``.

    Shape:
        ``(..., channels, T)`` to ``(..., frames * channels, ceil(T / stride))``.

    Example:
        >>> Stack(3, 2)(torch.arange(5.0)[None]).mT.tolist()
        [[0.0, 0.0, 1.0], [1.0, 2.0, 3.0], [3.0, 4.0, 4.0]]
    """

    def __init__(
        self,
        frames: int,
        stride: int = 1,
        *,
        before: int | None = None,
        padding: Literal["repeat", "zeros"] = "repeat",
        order: Literal["by_frame", "by_channel"] = "by_frame",
    ) -> None:
        super().__init__()
        self.frames = whole_number("frames", frames, 1, MAX_CONTEXT)
        self.stride = whole_number("stride", stride, 1, MAX_CONTEXT)
        before = (self.frames - 1) // 2 if before is None else whole_number("before", before, 0, self.frames - 1)
        self.context = (before, self.frames - 1 - before)
        self._channel_factor = self.frames
        self._step = steps.Stack(
            *self.context,
            stride=self.stride,
            zeros=choice("padding", padding, ("repeat", "zeros")) == "zeros",
            by_channel=choice("order", order, ("by_frame", "by_channel")) == "by_channel",
        )

    def output_lengths(self, lengths: Any) -> Any:
        return strided_count(lengths, self.stride)

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        return self._step

    def stream(self) -> StageStream:
        return StackStream(self._step)


class StackStream:
    """It holds the frames from `_first_held` on, and has sent `_sent` results."""

    def __init__(self, step: steps.Stack) -> None:
        self.lookahead, self.stride = step.after, step.stride
        self._step = step
        self._held: Tensor | None = None
        self._first_held = self._sent = 0

    def push(self, frames: Tensor | None, last: bool) -> Tensor | None:
        held = self._held = join(self._held, frames)
        if held is None:
            return None
        received = self._first_held + held.shape[-1]
        ready = strided_count(received if last else received - self.lookahead, self.stride)
        if ready <= self._sent:
            return None
        centers = torch.arange(self._sent, ready, device=held.device) * self.stride - self._first_held
        result = self._step.around(held, centers, held.shape[-1] - 1)
        keep_from = min(max(ready * self.stride - self._step.before, 0), received - 1)
        self._held, self._first_held, self._sent = held[..., keep_from - self._first_held :].clone(), keep_from, ready
        return result
