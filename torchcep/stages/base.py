"""What a stage is, how stages are run, and the kinds that front-ends treat specially."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..modules.base import BaseModule, is_built_in, is_customized
from ..ops import steps
from ..ops.backends import operations_backend
from ..ops.modes import can_bypass_dispatcher, needs_plain_torch, outside_any_mode
from ..ops.operations import run_program
from ..ops.plain_operators import plain_operators
from ..ops.products import across_channels
from ..ops.sequences import mask_padding
from ..ops.settings import IN_FRAMES, Counting
from ..ops.torch_internals import specialized
from .inputs import flat_lengths, full_precision
from .streams import ChainStream, ContextStream, RecursiveStream, StageStream

_MANY_FRAMES = 2**40


class Stage(BaseModule, internal=True):
    """A step from ``(..., channels, frames)`` to ``(..., other channels, frames)``.

    A subclass writes `transform`; `build` too, if its tables or its width depend on the number of channels; and sets
    `context` to the frames that it needs before and after each frame, or to None for the whole utterance.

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
    # Whether its state has a row for each channel, by which loading can size it.
    _sized_by_state = False
    # Whether `transform` leaves zeros past the lengths, which spares a pass.
    _zeroes_padding = False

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
        raise NotImplementedError(f"{type(self).__name__} must define transform().")

    def _as_step(self, tables: list[Tensor]) -> steps.Node | None:
        """The same work as `transform`, for the kernels, if they can do it. Its tensors are added to `tables`."""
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
                self.n_in, self.n_out = n_channels, self.build(n_channels)
        elif n_channels != self.n_in:
            if type(self).build is Stage.build:
                return n_channels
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
        if torch.compiler.is_dynamo_compiling() or self.n_in is None:
            outside_any_mode(_bind_at_first_call, self, int(specialized(n_channels)), values.device)
        n_out = self.bind(n_channels)
        self._bring_tables_to(values.device)
        counts = None if lengths is None else flat_lengths(lengths, values, 2, "frames")
        flat = values.reshape(math.prod(items), n_channels, frames).to(torch.promote_types(values.dtype, torch.float32))
        if _is_empty(flat):
            result = _empty_result(flat, n_out, self.output_lengths(frames))
        else:
            with full_precision(values), plain_operators():
                result = self._masked_transform(flat, counts)
        return result.reshape(*items, *result.shape[1:]).to(
            torch.promote_types(values.dtype, self._get_placement().dtype)
        )

    def _masked_transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        if operations_backend(values) and self._is_ours and "transform" not in self.__dict__:
            tables: list[Tensor] = []
            if (step := self._as_step(tables)) is not None:
                return run_program(step, tables, values, lengths, IN_FRAMES)
        result = _checked(self, values, self.transform(mask_padding(values, lengths), lengths))
        return _finished(result, lengths_after([self], lengths))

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
        return ContextStream(functools.partial(run_in_turn, [self]), *self.context)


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


class InPlaceStage(Stage, internal=True):
    """Can overwrite its input. It does so only where a front-end knows that nothing else holds that tensor."""

    inplace: bool

    def _transform_into(self, values: Tensor, lengths: Tensor | None, out: Tensor | None) -> Tensor:
        raise NotImplementedError

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return self._transform_into(values, lengths, None)


class TrainingStage(Stage, internal=True):
    """Random in training mode. In eval mode, and in any stream, it passes its input on."""

    def _as_step(self, tables: list[Tensor]) -> steps.Node | None:
        return None if self.training else steps.Series(())

    def stream(self) -> StageStream:
        return ChainStream([])


def is_idle(stage: Stage) -> bool:
    """Whether a front-end may leave it out of this call."""
    return not stage.training and isinstance(stage, TrainingStage) and is_built_in(stage)


def run_stage(stage: Stage, values: Tensor, lengths: Tensor | None) -> Tensor:
    """Runs a stage inside another, or inside a front-end, as calling it would, but without checking the input again."""
    if is_built_in(stage) and stage.n_in is not None:
        return stage.transform(values, lengths)
    # Other code may work in place, while a branch, a stream or backward still needs these values.
    copy = values.clone()
    if is_customized(stage) or stage.n_in is None:
        return _checked(stage, values, stage(copy) if lengths is None else stage(copy, lengths))
    return _checked(stage, values, stage.transform(copy, lengths))


def step_of(stage: Stage, tables: list[Tensor]) -> steps.Node | None:
    return stage._as_step(tables) if is_built_in(stage) and stage.n_in is not None else None


def steps_of(stages: Iterable[Stage], tables: list[Tensor]) -> tuple[steps.Node, ...] | None:
    """If any stage has no step, the result is None and `tables` stay as they were."""
    found: list[steps.Node] = []
    own_tables: list[Tensor] = []
    for stage in stages:
        if (step := step_of(stage, own_tables)) is None:
            return None
        found.append(step)
    tables += own_tables
    return tuple(found)


def run_in_turn(stages: Sequence[Stage], values: Tensor, lengths: Tensor | None) -> Tensor:
    return _run_all(stages, values, lengths, IN_FRAMES, may_overwrite=False, finishes=False)


def _run_all(
    stages: Sequence[Stage],
    values: Tensor,
    lengths: Tensor | None,
    counting: Counting,
    may_overwrite: bool,
    finishes: bool,
) -> Tensor:
    """Where there are kernels, neighbours that have steps run as one operation. Any other stage runs as itself."""
    has_kernels = operations_backend(values) is not None
    pending: list[steps.Node] = []
    tables: list[Tensor] = []
    for stage in stages:
        if has_kernels and (step := step_of(stage, tables)) is not None:
            pending.append(step)
            continue
        if pending:
            values, may_overwrite = run_program(steps.Series(tuple(pending)), tables, values, lengths, counting), True
        lengths, counting, pending, tables = counting.frames(lengths), IN_FRAMES, [], []
        if may_overwrite and isinstance(stage, InPlaceStage) and stage.inplace and _is_unobserved(stage, values):
            values = stage._transform_into(values, lengths, values)
        else:
            values, may_overwrite = run_stage(stage, values, lengths), False
        lengths = lengths_after([stage], lengths)
    if pending:
        return run_program(steps.Series(tuple(pending)), tables, values, lengths, counting)
    if not finishes:
        return values
    is_masked = bool(stages) and stages[-1]._zeroes_padding and is_built_in(stages[-1])
    return _finished(values, None if is_masked else counting.frames(lengths))


def run_stages(
    stages: Sequence[Stage],
    values: Tensor,
    lengths: Tensor | None,
    n_out: int,
    *,
    counting: Counting = IN_FRAMES,
    may_overwrite: bool = False,
) -> Tensor:
    """Runs stages that end in `n_out` channels. With `may_overwrite`, the caller has no further use for `values`."""
    if _is_empty(values):
        return _empty_result(values, n_out, lengths_after(stages, values.shape[2]))
    return _run_all(stages, values, lengths, counting, may_overwrite, finishes=True)


def lengths_after(stages: Iterable[Stage], lengths: Any) -> Any:
    if lengths is not None:
        for stage in stages:
            lengths = stage.output_lengths(lengths)
    return lengths


def frame_stride(stages: Iterable[Stage]) -> int:
    """How many frames go in for each that comes out of a long utterance."""
    return max(round(_MANY_FRAMES / lengths_after(stages, _MANY_FRAMES)), 1)


def _is_unobserved(stage: Stage, values: Tensor) -> bool:
    return is_built_in(stage) and can_bypass_dispatcher(values) and not needs_plain_torch()


def _is_empty(values: Tensor) -> bool:
    return not torch.compiler.is_exporting() and values.numel() == 0


def _empty_result(values: Tensor, n_out: int, frames: int) -> Tensor:
    """It stays in the graph, so that backward gives zeros."""
    return values.sum((1, 2), keepdim=True).expand(-1, n_out, frames).clone()


def _finished(values: Tensor, lengths: Tensor | None) -> Tensor:
    if lengths is not None:
        return mask_padding(values, lengths)
    # A last stage may need its own output in backward, and the next layer may work in place.
    # A trace must record the same steps with and without gradients.
    return values.clone() if values.requires_grad or torch.jit.is_tracing() else values


def _checked(stage: Stage, values: Tensor, result: Tensor) -> Tensor:
    """Refuses a result of another shape than the stage declares, which lengths, sizes and streams rely on."""
    if is_built_in(stage) or torch.jit.is_tracing():
        return result
    name, n_out = type(stage).__name__, stage.bind(values.shape[1])
    if not isinstance(result, Tensor) or result.ndim != 3 or result.shape[0] != values.shape[0]:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"{name} must return (batch, channels, frames) for {tuple(values.shape)}, not {found}.")
    if result.shape[1] != n_out:
        raise ValueError(
            f"{name} returned {result.shape[1]} channels, but declares {n_out}, so n_features would be wrong. "
            "Give it a build(n_channels) that returns the number of output channels."
        )
    if result.shape[2] != stage.output_lengths(values.shape[2]):
        raise ValueError(
            f"{name} turned {values.shape[2]} frames into {result.shape[2]}, so output_lengths would be wrong. "
            "Pad its ends, or give it an output_lengths(lengths) that says so."
        )
    return result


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

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return across_channels(self.matrix, values)

    def _as_step(self, tables: list[Tensor]) -> steps.Node | None:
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
