"""Stages made of stages."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import MAX_CHANNELS, whole_number
from ..modules.base import Parts
from ..ops.specs import steps
from .base import Stage
from .flow import Flow, Memory, advance_flow, delayed_to
from .scheduler import lengths_after, run_stages, step_of
from .streams import BranchStream, ChainStream, StageStream

_TRIAL_LENGTHS = (1000, 1001, 10**6)


def _checked_width(n_channels: int, n_in: int) -> int:
    """A spectrum may be wider than the limit, but no stage may then widen it."""
    if n_channels > max(MAX_CHANNELS, n_in):
        raise ValueError(f"These stages make {n_channels} channels; the limit is {MAX_CHANNELS}.")
    return n_channels


def _steps_of(stages: Iterable[Stage], tables: list[Tensor]) -> tuple[steps.Step, ...] | None:
    """None if any stage has no step."""
    found = []
    for stage in stages:
        if (step := step_of(stage, tables)) is None:
            return None
        found.append(step)
    return tuple(found)


class Chain(Stage):
    """Stages one after another. With none, it passes its input on.

    Args:
        *stages: In the order in which they run.

    Shape:
        ``(..., channels, frames)`` to ``(..., channels of the last stage, frames)``.

    Example:
        >>> Chain(Select(1, 4), Select(1, 2))(torch.arange(4.0)[:, None])
        tensor([[2.]])
    """

    def __init__(self, *stages: Stage) -> None:
        super().__init__()
        for place, stage in enumerate(stages):
            if not isinstance(stage, Stage):
                raise TypeError(f"A stage must be an instance of torchcep.stages.Stage, not {stage!r}.")
            self.add_module(str(place), stage)

    def __iter__(self) -> Iterator[Stage]:
        return iter(self._modules.values())  # type: ignore[arg-type]

    def __getitem__(self, place: int) -> Stage:
        return list(self)[place]

    def build(self, n_channels: int) -> int:
        for stage in self:
            n_channels = _checked_width(stage.bind(n_channels), n_channels)
        return n_channels

    def output_lengths(self, lengths: Any) -> Any:
        return lengths_after(self, lengths)

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return run_stages(list(self), values, lengths)

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        return None if (parts := _steps_of(self, tables)) is None else steps.Series(parts)

    def stream(self) -> StageStream:
        return ChainStream([stage.stream() for stage in self])

    def _advance_flow(self, flow: Flow, memory: Memory) -> Flow:
        return advance_flow(self, flow, memory)


class Branches(Stage):
    """Gives each branch the same input, and joins their channels in order.

    Args:
        *branches: At least one. Each is a stage, or a list of stages; an empty list passes the input on.

    Shape:
        ``(..., channels, frames)`` to ``(..., channels of all branches, frames)``.

    Example:
        >>> Branches(Select(1, 2), [])(torch.tensor([[5.0], [7.0]])).flatten().tolist()
        [7.0, 5.0, 7.0]
    """

    def __init__(self, *branches: Stage | Sequence[Stage]) -> None:
        super().__init__()
        if not branches:
            raise ValueError("Branches needs at least one branch.")
        self.branches = Parts(*(Chain(*each) if isinstance(each, Sequence) else Chain(each) for each in branches))

    def __iter__(self) -> Iterator[Stage]:
        return iter(self.branches)

    def build(self, n_channels: int) -> int:
        for frames in _TRIAL_LENGTHS:
            if len(counts := {branch.output_lengths(frames) for branch in self}) > 1:
                raise ValueError(
                    f"The branches turn {frames} frames into {sorted(counts)}, so they cannot be joined. "
                    "Give each the same stride, or stack after joining them."
                )
        return _checked_width(sum(branch.bind(n_channels) for branch in self), n_channels)

    def output_lengths(self, lengths: Any) -> Any:
        return next(iter(self)).output_lengths(lengths)

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return torch.cat([run_stages([branch], values, lengths) for branch in self], 1)

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        return None if (parts := _steps_of(self, tables)) is None else steps.Parallel(parts)

    def stream(self) -> StageStream:
        return BranchStream([branch.stream() for branch in self])

    def _advance_flow(self, flow: Flow, memory: Memory) -> Flow:
        branches = [advance_flow([branch], flow, memory) for branch in self]
        delay = max(branch.delay for branch in branches)
        values = torch.cat([delayed_to(branch, memory, delay).values for branch in branches], 1)
        return branches[0]._replace(values=values, delay=delay)


class Append(Branches):
    """The input, followed by what the stages make of it.

    Args:
        *stages: In the order in which they run.

    Shape:
        ``(..., channels, frames)`` to ``(..., channels + new channels, frames)``.

    Example:
        >>> Append(Select(0, 1))(torch.tensor([[5.0], [7.0]])).flatten().tolist()
        [5.0, 7.0, 5.0]
    """

    def __init__(self, *stages: Stage) -> None:
        super().__init__([], stages)


class Select(Stage):
    """Channels `start` to ``stop - 1``.

    Args:
        start: The first channel, from 0.
        stop: One past the last, up to the number of channels.

    Shape:
        ``(..., channels, frames)`` to ``(..., stop - start, frames)``.

    Example:
        >>> Select(1, 3)(torch.arange(4.0)[:, None]).flatten().tolist()
        [1.0, 2.0]
    """

    def __init__(self, start: int, stop: int) -> None:
        super().__init__()
        self.start = whole_number("start", start, 0)
        self.stop = whole_number("stop", stop, start + 1)

    def build(self, n_channels: int) -> int:
        if self.stop > n_channels:
            raise ValueError(f"stop={self.stop} is beyond the {n_channels} channels.")
        return self.stop - self.start

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        return steps.Channels(self.start, self.stop)
