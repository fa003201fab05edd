"""The kinds of stage that front-ends and streams treat specially."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import get_worker_info

from .._checks import flag
from ..modules.base import is_built_in
from ..ops.reference.sequences import frame_numbers
from ..ops.runtime.randomness import unless_inference
from ..ops.runtime.torch_internals import is_in_backward
from ..ops.specs import steps
from .base import Stage
from .flow import Flow, Memory, state_of_its_own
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


class _Announced(threading.local):
    """What a call tells the stage beforehand. Threads share the stage, and so do the replicas of DataParallel."""

    # The items of the flattened batch, and the channels of each recording among them.
    items_and_channels: tuple[int, int] | None = None
    # Where another tool's recipe takes the features of padding too, the frames that are each item's own.
    unpadded_frames: Tensor | None = None


class LastCall:
    """What one call leaves for a stage, or the stage leaves behind. The compiler follows writes to a plain object."""

    def __init__(self) -> None:
        self.announced = _Announced()
        self.drawn: tuple[Any, ...] = ()
        # That of the data loader's worker in which the stage's generator was last seeded.
        self.worker_seed: int | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy or a pickle of the stage has had no call."""
        return LastCall, ()


class TrainingStage(Stage, internal=True):
    """Random in training mode. In eval mode, and in any stream, it passes its input on."""

    _kept_in_pickles = frozenset({"generator"})

    def __init__(self, generator: torch.Generator | None = None, tie_channels: bool = False) -> None:
        super().__init__()
        if not isinstance(generator, torch.Generator | None):
            raise TypeError(f"generator must be a torch.Generator, not {generator!r}.")
        self.generator, self.tie_channels, self._last_call = generator, flag("tie_channels", tie_channels), LastCall()

    def arguments(self) -> dict[str, Any]:
        """Without the generator, which belongs to one training and is not saved."""
        return {name: value for name, value in super().arguments().items() if name != "generator"}

    def _random(self, draw: Callable[..., Tensor], size: Any, dtype: torch.dtype, device: torch.device) -> Tensor:
        if self.generator is None:
            numbers = draw(size, dtype=dtype, device=device)
        else:
            prepare = self._prepare_generator
            (torch.compiler.disable(prepare) if torch.compiler.is_dynamo_compiling() else prepare)(self.generator)
            numbers = draw(size, dtype=dtype, device=self.generator.device, generator=self.generator).to(device)
        return unless_inference(
            numbers,
            f"{type(self).__name__} is in training mode, so this inference, export or trace would be random. Call "
            "eval() on the model first. To augment without gradients, use torch.no_grad().",
        )

    def _prepare_generator(self, generator: torch.Generator) -> None:
        if is_in_backward():
            raise RuntimeError(
                f"Checkpointing repeats {type(self).__name__}, but restores only torch's own generator, so the "
                "gradients would be those of other draws. Leave out generator=, or do not checkpoint the front-end."
            )
        # Each worker of each epoch begins with a copy of the same generator.
        if (worker := get_worker_info()) is not None and worker.seed != self._last_call.worker_seed:
            own = int(torch.randint(2**62, (), generator=generator, device=generator.device))
            generator.manual_seed((own + worker.seed) % 2**63)
            self._last_call.worker_seed = worker.seed

    def _expect_channels(self, items: int, channels: int) -> None:
        if self.tie_channels and self.training:
            self._last_call.announced.items_and_channels = items, channels

    def _tied_items(self, items: int) -> int:
        """How many items in a row share a draw in this call."""
        if not self.tie_channels or (expected := self._last_call.announced.items_and_channels) is None:
            return 1
        self._last_call.announced.items_and_channels = None
        return expected[1] if expected[0] == items else 1

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        return None if self.training else steps.Series(())

    def stream(self) -> StageStream:
        return ChainStream([])

    def _advance_flow(self, flow: Flow, memory: Memory) -> Flow:
        return flow


def is_idle(stage: Stage) -> bool:
    """Whether a front-end may leave it out of this call."""
    return not stage.training and isinstance(stage, TrainingStage) and is_built_in(stage)
