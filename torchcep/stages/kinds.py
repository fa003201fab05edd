"""The kinds of stage that front-ends and streams treat specially."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..modules.base import is_built_in
from ..ops.reference.sequences import frame_numbers
from ..ops.specs import steps
from .base import Stage, state_of_its_own
from .flow import Flow, Memory
from .streams import ChainStream, RecursiveStream, StageStream


class LinearStage(Stage, internal=True):
    """A matrix across channels. After the log or root, such stages run inside the kernel. Write `design`.

    Shape:
        ``(..., channels, frames)`` to ``(..., outputs, frames)``.

    Example:
        >>> class Sum(LinearStage):
        ...     def design(self, n_channels):
        ...         return np.ones((1, n_channels))
        >>> Sum()(torch.ones(4, 1))
        tensor([[4.]])
    """

    matrix: Tensor

    def design(self, n_channels: int) -> np.ndarray:
        """The matrix, ``(outputs, n_channels)``.

        Args:
            n_channels: The number of input channels.
        """
        raise NotImplementedError(f"{type(self).__name__} must define design().")

    def build(self, n_channels: int) -> int:
        self.register_table("matrix", np.asarray(self.design(n_channels), dtype=np.float64))
        return self.matrix.shape[0]

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        tables.append(self.matrix)
        return steps.Compress(n_outputs=self.matrix.shape[0])


class RecursiveStage(Stage, internal=True):
    """A causal stage that carries a state from frame to frame. Write `advance`.

    Shape:
        ``(..., channels, frames)`` to ``(..., other channels, frames)``.

    Example:
        >>> class RunningSum(RecursiveStage):
        ...     def advance(self, values, state):
        ...         sums = values.cumsum(-1) + (0 if state is None else state)
        ...         return sums, sums[..., -1:]
        >>> RunningSum()(torch.ones(1, 3))
        tensor([[1., 2., 3.]])
    """

    def advance(self, values: Tensor, state: Any) -> tuple[Tensor, Any]:
        """Returns the result for these frames, and the state after them.

        Args:
            values: ``(batch, channels, frames)``.
            state: What the call before returned, or None at an utterance's start.
        """
        raise NotImplementedError(f"{type(self).__name__} must define advance().")

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        result, _ = self.advance(values, None)
        return result

    def stream(self) -> StageStream:
        return RecursiveStream(self.advance)

    def _advance_flow(self, flow: Flow, memory: Memory) -> Flow:
        if not self._is_ours:
            raise state_of_its_own(self)
        return flow._replace(values=self._recur_in_flow(flow, memory))

    def _recur_in_flow(self, flow: Flow, memory: Memory) -> Tensor:
        """The result for the flow's frames, with the state recalled from `memory` and kept there again."""
        raise state_of_its_own(self)

    def _advance_from(self, flow: Flow, memory: Memory, start: Tensor, steady: Tensor) -> Tensor:
        """Frames before an item's first are replaced by `steady` ones, which hold the recursion at its `start`."""
        is_early = frame_numbers(flow.values) < -flow.first()
        result, state = self.advance(torch.where(is_early, steady, flow.values), start[..., 0])
        memory.keep(state)
        return result


class TrainingStage(Stage, internal=True):
    """Random in training mode. In eval mode, and in any stream, it passes its input on."""

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        return None if self.training else steps.Series(())

    def stream(self) -> StageStream:
        return ChainStream([])

    def _advance_flow(self, flow: Flow, memory: Memory) -> Flow:
        return flow


def is_idle(stage: Stage) -> bool:
    """Whether a front-end may leave it out of this call."""
    return not stage.training and isinstance(stage, TrainingStage) and is_built_in(stage)
