"""Running stages on frames that arrive in pieces."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor


class StageStream(Protocol):
    lookahead: int
    """How many later frames must arrive before a frame is final."""

    def push(self, frames: Tensor | None, last: bool) -> Tensor | None:
        """Takes new frames and returns those now final. None stands for no frames."""


def stride_of(stream: StageStream) -> int:
    """The input frames for each output frame. Only a stream that lowers the frame rate says."""
    return getattr(stream, "stride", 1)


def join(earlier: Tensor | None, later: Tensor | None) -> Tensor | None:
    if earlier is None or later is None:
        return later if earlier is None else earlier
    return torch.cat([earlier, later], -1)


class ContextStream:
    """Keeps enough neighbours that the offline transform sees what it would see in the whole utterance."""

    def __init__(self, transform: Callable[[Tensor, None], Tensor], before: int, after: int) -> None:
        self.lookahead = after
        self._transform, self._before = transform, before
        self._held: Tensor | None = None
        self._sent = 0

    def push(self, frames: Tensor | None, last: bool) -> Tensor | None:
        held = self._held = join(self._held, frames)
        ready = 0 if held is None else held.shape[-1] - (0 if last else self.lookahead)
        if held is None or ready <= self._sent:
            return None
        result = self._results(held, self._sent)[..., : ready - self._sent]
        self._sent = min(ready, self._before)
        self._held = held[..., ready - self._sent :].clone() if self._sent or self.lookahead else None
        return result

    def _results(self, held: Tensor, first: int) -> Tensor:
        return self._transform(held, None)[..., first:]


class RecursiveStream:
    lookahead = 0

    def __init__(self, advance: Callable[[Tensor, Any], tuple[Tensor, Any]]) -> None:
        self._advance, self._state = advance, None

    def push(self, frames: Tensor | None, last: bool) -> Tensor | None:
        if frames is not None:
            frames, self._state = self._advance(frames, self._state)
        return frames


class ChainStream:
    def __init__(self, links: Sequence[StageStream]) -> None:
        self.lookahead, self.stride = 0, 1
        for link in links:
            self.lookahead += self.stride * link.lookahead
            self.stride *= stride_of(link)
        self._links = links

    @property
    def links(self) -> Sequence[StageStream]:
        return self._links

    def push(self, frames: Tensor | None, last: bool) -> Tensor | None:
        for link in self._links:
            frames = link.push(frames, last)
        return frames


class BranchStream:
    """Holds the faster branches' frames until the slowest has caught up."""

    def __init__(self, branches: Sequence[StageStream]) -> None:
        self.lookahead = max(branch.lookahead for branch in branches)
        self.stride = stride_of(branches[0])
        self._branches = branches
        self._waiting: list[Tensor | None] = [None] * len(branches)

    def push(self, frames: Tensor | None, last: bool) -> Tensor | None:
        pairs = zip(self._waiting, self._branches, strict=True)
        self._waiting = [join(waiting, branch.push(frames, last)) for waiting, branch in pairs]
        present = [waiting for waiting in self._waiting if waiting is not None]
        ready = min(waiting.shape[-1] for waiting in present) if len(present) == len(self._branches) else 0
        if ready == 0:
            return None
        self._waiting = [waiting[..., ready:] for waiting in present]
        return torch.cat([waiting[..., :ready] for waiting in present], 1)
