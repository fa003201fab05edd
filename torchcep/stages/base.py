"""What a stage is, and how a list of stages is run."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..modules.base import BaseModule, is_built_in, is_customized
from ..modules.registry import is_ours
from ..ops.dispatch.backends import backend_to_restore, operations_backend, use_backend, why_unsupported
from ..ops.dispatch.loops import masked
from ..ops.dispatch.operations import run_on
from ..ops.kernels.backend import Backend
from ..ops.runtime.modes import mutate_outside_graph, outside_any_mode
from ..ops.runtime.plain_operators import plain_operators
from ..ops.runtime.torch_internals import CONSTANTS_TAKE_MODULES, break_graph, is_exporting, specialized
from ..ops.settings import IN_FRAMES, NO_LENGTHS, FrameCounter, in_type_of
from ..ops.specs import steps
from ..ops.specs.tail import Tail
from .custom import check_result, with_item_ends
from .flow import Flow, Memory, through_context
from .inputs import announce_channels, flat_lengths, full_precision
from .streams import ContextStream, StageStream

_MANY_FRAMES = 2**40


class Stage(BaseModule, internal=True):
    """A layer from ``(..., channels, frames)`` to ``(..., other channels, frames)``.

    A subclass writes `transform`; `build` too, if its tables or its width depend on the number of channels; and sets
    `context` to the frames that it needs before and after each frame, or to None for the whole utterance. With a
    `context`, each item of a padded batch gets the result that it would get alone.

    Shape:
        ``(..., channels, frames)`` to ``(..., other channels, frames)``.

    Example:
        >>> class Squared(Stage):
        ...     def transform(self, values, lengths):
        ...         return values**2
        >>> Squared()(torch.tensor([[3.0]]))
        tensor([[9.]])
    """

    context: tuple[int, int] | None = (0, 0)
    streaming_form = "a stage with stored or sliding statistics"
    # Whether its state_dict has a row for each channel, from which loading can size it.
    _sized_by_state = False
    # The output channels for each that `build` returns. A stage that sets it, and has no `build`, takes any width.
    _channel_factor = 1

    def __init__(self) -> None:
        super().__init__()
        self.n_in: int | None = None
        self.n_out = 0

    def build(self, n_channels: int) -> int:
        """Makes the tables for this many input channels, and returns the number of output channels.

        Args:
            n_channels: The number of input channels.
        """
        return n_channels

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        """The stage's own work. Frames past `lengths` are finite, and their results are ignored.

        Args:
            values: ``(batch, channels, frames)``, in float32 or float64.
            lengths: ``(batch,)`` frames, or None if no item is padded.
        """
        tables: list[Tensor] = []
        if (step := self._as_step(tables)) is None:
            raise NotImplementedError(f"{type(self).__name__} must define transform().")
        return step.reference(values, lengths, iter([in_type_of(values, table) for table in tables]))

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        """Its work as data, if it has that form. The step's tensors are appended to `tables`."""
        return None

    def output_lengths(self, lengths: Any) -> Any:
        """The number of frames that come out for each number that go in. A stage that changes it overrides this.

        Args:
            lengths: An int, or a tensor of them.
        """
        return lengths

    def bind(self, n_channels: int) -> int:
        """Sizes the stage, as a front-end or the first call does, and returns the number of output channels.

        Args:
            n_channels: The number of input channels.
        """
        if self.n_in is None:
            with self._still_building():
                self.n_in, self.n_out = n_channels, self._channel_factor * self.build(n_channels)
        elif n_channels != self.n_in:
            if type(self).build is Stage.build:
                return self._channel_factor * n_channels
            raise ValueError(
                f"This {type(self).__name__} was sized for {self.n_in} channels, and now gets {n_channels}. "
                "Pass (..., channels, frames), and make a new stage for another size."
            )
        return self.n_out

    def forward(self, values: Tensor, lengths: Any = None) -> Tensor:
        """Runs the stage by itself. The first call sizes it.

        Args:
            values: ``(..., channels, frames)``.
            lengths: The frames of each item in a padded batch. Those past it come out as 0.
        """
        if not isinstance(values, Tensor) or not values.is_floating_point():
            found = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise TypeError(f"{type(self).__name__} takes a floating-point tensor, not {found}.")
        if values.ndim < 2:
            raise ValueError(f"{type(self).__name__} takes (..., channels, frames), not shape {tuple(values.shape)}.")
        *items, n_channels, frames = values.shape
        # The compiler must not see the stage before it is sized, or it would guard on that.
        if CONSTANTS_TAKE_MODULES and torch.compiler.is_dynamo_compiling():
            outside_any_mode(_bind_at_first_call, self, int(specialized(n_channels)), values.device)
        elif self.n_in is None:
            break_graph("Before torch 2.13, a stage cannot be sized within a graph. Call .bind(channels) on it first.")
            mutate_outside_graph(_bind_at_first_call, self, int(specialized(n_channels)), values.device)
        n_out = self.bind(n_channels)
        self._bring_tables_to(values.device)
        if len(items) > 1:
            announce_channels(self, items)
        counts = None if lengths is None else flat_lengths(lengths, values, 2, "frames")
        flat = values.reshape(math.prod(items), n_channels, frames).to(torch.promote_types(values.dtype, torch.float32))
        if _is_empty(flat):
            # A sum keeps the result in the graph, so that backward gives zeros.
            result = flat.sum((1, 2), keepdim=True).expand(-1, n_out, self.output_lengths(frames)).clone()
        else:
            with full_precision(values), plain_operators():
                result = self._run_without_hooks(flat, counts)
        return result.reshape(*items, *result.shape[1:]).to(
            torch.promote_types(values.dtype, self._get_placement().dtype)
        )

    def _run_without_hooks(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        if (name := backend_to_restore(self)) is not None:
            with use_backend(name):
                return self._run_without_hooks(values, lengths)
        backend = operations_backend(values)
        tables: list[Tensor] = []
        step = self._as_step(tables) if self._has_our_transform() else None
        if step is not None and why_unsupported(backend, step) is None:
            return _run_tail(backend, [step], tables, values, lengths, IN_FRAMES, False)
        result = self._guarded_transform(masked(values, lengths), lengths)
        return _finished(result, lengths_after([self], lengths))

    def _has_our_transform(self) -> bool:
        return self._is_ours and "transform" not in self.__dict__

    def _guarded_transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        if self._has_our_transform():
            return self.transform(values, lengths)
        result = self.transform(_private_copy(values, lengths), lengths)
        check_result(self, values, result)
        if lengths is None or self.context is None:
            return result
        return with_item_ends(self, values, lengths, result, *self.context, frame_stride([self]))

    def _bind_on(self, n_channels: int, device: torch.device) -> None:
        self.bind(n_channels)
        self.to(device)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self.n_in is None and self._sized_by_state:
            rows = [len(tensor) for name, tensor in state.items() if name.startswith(prefix) and tensor.ndim]
            if rows:
                outside_any_mode(Stage._bind_on, self, rows[0], self._get_placement().device)
        super()._load_from_state_dict(state, prefix, *rest)

    def stream(self) -> StageStream:
        if self.context is None:
            raise ValueError(
                f"{type(self).__name__} needs the whole utterance, so it cannot stream. Use {self.streaming_form}."
            )
        return ContextStream(functools.partial(run_stages, [self]), *self.context)

    def _advance_flow(self, flow: Flow, memory: Memory) -> Flow:
        """One call of a `StreamingStep`. By default `transform` runs on a stretch of recent frames."""
        assert self.context is not None
        (before, after), stride = self.context, frame_stride([self])
        if (before, after, stride) == (0, 0, 1):
            return flow._replace(values=run_stages([self], flow.values, None))
        # An exported graph can mend the ends of a user's stage only in a stretch that is long enough.
        spare = after + stride if after and not self._is_ours else 0
        return through_context(flow, memory, functools.partial(run_stages, [self]), before + spare, after, stride)


def _bind_at_first_call(stage: Stage, n_channels: int, device: torch.device) -> None:
    if stage.n_in is not None:
        return
    known = len(list(stage.parameters()))
    stage._bind_on(n_channels, device)
    if len(list(stage.parameters())) > known:
        raise RuntimeError(
            f"{type(stage).__name__} learns a value for each channel, which an optimiser made earlier would miss. "
            f"Call .bind({n_channels}) on it first."
        )


def step_of(stage: Stage, tables: list[Tensor]) -> steps.Step | None:
    """None too for a stage that holds someone else's code, which a step would skip. `tables` then mean nothing."""
    return stage._as_step(tables) if is_built_in(stage) and stage.n_in is not None else None


def supported_step(stage: Stage, backend: Backend, tables: list[Tensor]) -> steps.Step | None:
    """The stage's step, if the back end can run it. Only then are its tensors appended to `tables`."""
    known = len(tables)
    step = step_of(stage, tables)
    if step is not None and why_unsupported(backend, step) is None:
        return step
    del tables[known:]
    return None


def run_stages(
    stages: Sequence[Stage],
    values: Tensor,
    lengths: Tensor | None,
    counter: FrameCounter = IN_FRAMES,
    time_major: bool = False,
) -> Tensor:
    """Runs stages on ``(batch, channels, frames)`` that is finite in its padding. The result has zeros there.

    Neighbours whose steps the back end supports run as one operation, a tail. Any other stage runs by itself.
    `counter` turns the `lengths` into frames. `time_major` asks a last tail for that order in memory.
    """
    if _is_empty(values):
        return functools.reduce(lambda so_far, stage: Stage.forward(stage, so_far), stages, values)
    backend = operations_backend(values)
    pending: list[steps.Step] = []
    tables: list[Tensor] = []
    first_pending = 0
    for place, stage in enumerate(stages):
        if (step := supported_step(stage, backend, tables)) is not None:
            pending.append(step)
            continue
        if pending:
            values = _run_tail(backend, pending, tables, values, lengths, counter, False)
        lengths = lengths_after(stages[first_pending:place], counter.frames(lengths))
        values, lengths = _run_alone(stage, values, lengths), lengths_after([stage], lengths)
        counter, pending, tables, first_pending = IN_FRAMES, [], [], place + 1
        # A user's stage may have changed the type.
        backend = operations_backend(values)
    if pending:
        return _run_tail(backend, pending, tables, values, lengths, counter, time_major)
    return _finished(values, counter.frames(lengths))


def _run_tail(
    backend: Backend,
    parts: list[steps.Step],
    tables: list[Tensor],
    values: Tensor,
    lengths: Tensor | None,
    counter: FrameCounter,
    time_major: bool,
) -> Tensor:
    tail = Tail(steps.Series(tuple(parts)), values.shape[1], NO_LENGTHS if lengths is None else counter, time_major)
    return run_on(backend, tail, (values, lengths, *[in_type_of(values, table) for table in tables]))[0]


def _run_alone(stage: Stage, values: Tensor, lengths: Tensor | None) -> Tensor:
    """As calling it would, but the checks of a call are skipped where there is no hook or `forward` to run."""
    if stage.n_in is not None and not is_customized(stage):
        return stage._guarded_transform(values, lengths)
    copy = _private_copy(values, lengths)
    result = stage(copy) if lengths is None else stage(copy, lengths)
    check_result(stage, values, result)
    return result


def _private_copy(values: Tensor, lengths: Tensor | None) -> Tensor:
    """For someone else's code, which may work in place while a branch, a stream or backward still needs the values."""
    return values.clone() if lengths is None else masked(values, lengths)


def _finished(values: Tensor, lengths: Tensor | None) -> Tensor:
    # A stage may need its own output in backward, while the next layer works in place.
    # A trace must record the same operations with and without gradients.
    if lengths is None and not (values.requires_grad or torch.jit.is_tracing()):
        return values
    return _private_copy(values, lengths)


def _is_empty(values: Tensor) -> bool:
    return not is_exporting() and values.numel() == 0


def lengths_after(stages: Iterable[Stage], lengths: Any) -> Any:
    if lengths is not None:
        for stage in stages:
            lengths = stage.output_lengths(lengths)
    return lengths


def frame_stride(stages: Iterable[Stage]) -> int:
    """How many frames go in for each that comes out of a long utterance."""
    return max(round(_MANY_FRAMES / lengths_after(stages, _MANY_FRAMES)), 1)


def advance_flow(stages: Iterable[Stage], flow: Flow, memory: Memory) -> Flow:
    """Runs stages for one call of a `StreamingStep`."""
    for stage in stages:
        if stage.context is None or not is_ours(stage.stream):
            raise state_of_its_own(stage)
        n_channels, total = stage.bind(flow.n_channels), stage.output_lengths(flow.total)
        flow = stage._advance_flow(flow, memory)._replace(n_channels=n_channels, total=total)
    return flow


def state_of_its_own(stage: Stage) -> ValueError:
    return ValueError(
        f"{type(stage).__name__} keeps a state of its own, which a StreamingStep cannot hold as tensors. "
        "Write it as a Stage with a context, or use frontend.stream()."
    )
