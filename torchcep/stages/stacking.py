"""Joining neighbouring frames, which may lower the frame rate."""

from typing import Any, Literal

import torch
from torch import Tensor

from .._checks import MAX_CONTEXT, choice, whole_number
from ..ops.layout import Stacking, stacked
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

    _zeroes_padding = True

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
        self._stacking = Stacking(
            width=self.frames,
            stride=self.stride,
            before=before,
            zeros=choice("padding", padding, ("repeat", "zeros")) == "zeros",
            by_channel=choice("order", order, ("by_frame", "by_channel")) == "by_channel",
        )

    def bind(self, n_channels: int) -> int:
        return self.frames * super().bind(n_channels)

    def output_lengths(self, lengths: Any) -> Any:
        return self._stacking.n_outputs(lengths)

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return stacked(values, lengths, self._stacking)

    def stream(self) -> StageStream:
        return _StackStream(self._stacking)


class _StackStream:
    def __init__(self, stacking: Stacking) -> None:
        self.lookahead, self.stride = stacking.width - 1 - stacking.before, stacking.stride
        self._stacking = stacking
        self._held: Tensor | None = None
        self._first_held = self._sent = 0

    def push(self, frames: Tensor | None, last: bool) -> Tensor | None:
        held = self._held = join(self._held, frames)
        if held is None:
            return None
        received = self._first_held + held.shape[-1]
        ready = self._stacking.n_outputs(received if last else received - self.lookahead)
        if ready <= self._sent:
            return None
        outputs = torch.arange(self._sent, ready, device=held.device)
        result = self._stacking.gather(held, outputs, received - 1, self._first_held)
        keep_from = min(max(ready * self.stride - self._stacking.before, 0), received - 1)
        self._held, self._first_held, self._sent = held[..., keep_from - self._first_held :].clone(), keep_from, ready
        return result
