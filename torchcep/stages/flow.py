"""What flows through a `StreamingStep`: a stream in calls of one fixed size, whose state is tensors.

Each call takes and gives a fixed number of frames, some frames behind the audio. Those before an item's start or past
its end hold any finite values, and no frame within the item depends on them.
"""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..modules.registry import is_ours
from ..ops.reference.sequences import take_frames

if TYPE_CHECKING:
    from .base import Stage


class Flow(NamedTuple):
    """One call's `values`, ``(batch, n_channels, n_frames)``. The sizes are plain numbers, even in a trace."""

    values: Tensor
    n_channels: int
    n_frames: int
    delay: int
    # Each ``(batch, 1, 1)``: the frames of the calls before this one, and those that the audio so far gives.
    position: Tensor
    total: Tensor

    def first(self) -> Tensor:
        """The number, within its item, of the first of these frames."""
        return self.position - self.delay


class Memory:
    """Cuts a flat state into slots, in the order in which they are asked for. With no state, every slot is zeros."""

    def __init__(self, state: Tensor | None) -> None:
        self._state = state
        self._kept: list[Tensor] = []
        self.size = self.frames_held = 0

    def recall(self, like: Tensor, n_channels: int, n_frames: int) -> Tensor:
        first = self.size
        self.size, self.frames_held = first + n_channels * n_frames, self.frames_held + n_frames
        if self._state is None:
            return like.new_zeros(like.shape[0], n_channels, n_frames)
        return self._state[:, first : self.size].reshape(like.shape[0], n_channels, n_frames)

    def keep(self, values: Tensor) -> None:
        """Stores the new value of the slot that `recall` last returned."""
        self._kept.append(values.flatten(1))

    def next_state(self) -> Tensor:
        # Detached, or a loop of calls would keep the autograd graph of all its audio.
        return torch.cat(self._kept, 1).detach()


def with_history(flow: Flow, memory: Memory, count: int) -> Tensor:
    """The flow's frames, after the `count` before them."""
    if count == 0:
        return flow.values
    joined = torch.cat([memory.recall(flow.values, flow.n_channels, count), flow.values], 2)
    memory.keep(joined[..., flow.n_frames :])
    return joined


def delayed_to(flow: Flow, memory: Memory, delay: int) -> Flow:
    return flow._replace(values=with_history(flow, memory, delay - flow.delay)[..., : flow.n_frames], delay=delay)


def through_context(
    flow: Flow,
    memory: Memory,
    transform: Callable[[Tensor, Tensor], Tensor],
    before: int,
    after: int,
    stride: int,
) -> Flow:
    """Runs a `transform` of whole items, whose frame t reads from ``t * stride - before`` to ``t * stride + after``.

    It is given a stretch of each item that holds all of that, so it treats the item's true ends as it always does.
    The caller sets the result's `n_channels` and `total`.
    """
    delay = (flow.delay + after) // stride
    lead = -(-max(before, flow.delay - delay * stride) // stride) * stride
    held = lead + delay * stride - flow.delay
    size, start = held + flow.n_frames, flow.first() - held
    # A stretch that would begin before its item's first frame begins at that frame instead.
    skipped = (-start).clamp_min(0)
    places = torch.arange(size, device=start.device)
    stretch = take_frames(with_history(flow, memory, held), (places + skipped).clamp_max(size - 1))
    lengths = ((flow.total - start).clamp_max(size) - skipped).clamp_min(0)
    wanted = places[: flow.n_frames // stride] + lead // stride - skipped // stride
    values = take_frames(transform(stretch, lengths[:, 0, 0]), wanted.clamp_min(0))
    return flow._replace(values=values, n_frames=flow.n_frames // stride, delay=delay, position=flow.position // stride)


def sliding_windows(flow: Flow, memory: Memory, window: int) -> tuple[Tensor, Tensor]:
    """``(batch, channels, frames, window)``: each frame, after those before it; and which of these are in the item."""
    device = flow.values.device
    places = torch.arange(flow.n_frames, device=device)[:, None] + torch.arange(window, device=device)
    history = with_history(flow, memory, window - 1)
    windows = history[:, :, None] if flow.n_frames == 1 else history[:, :, places]
    return windows, places + flow.first()[..., None] >= window - 1


def advance_flow(stages: Iterable["Stage"], flow: Flow, memory: Memory) -> Flow:
    """Runs stages for one call of a `StreamingStep`."""
    for stage in stages:
        if stage.context is None or not is_ours(stage.stream):
            raise state_of_its_own(stage)
        n_channels, total = stage.bind(flow.n_channels), stage.output_lengths(flow.total)
        flow = stage._advance_flow(flow, memory)._replace(n_channels=n_channels, total=total)
    return flow


def state_of_its_own(stage: "Stage") -> ValueError:
    return ValueError(
        f"{type(stage).__name__} keeps a state of its own, which a StreamingStep cannot hold as tensors. "
        "Write it as a Stage with a context, or use frontend.stream()."
    )
