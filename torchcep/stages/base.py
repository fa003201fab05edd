"""What a stage is."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..modules.base import BaseModule
from ..ops.dispatch.backends import backend_of_first_pass, operations_backend, why_unsupported
from ..ops.dispatch.loops import masked
from ..ops.runtime.modes import outside_any_mode
from ..ops.runtime.plain_operators import plain_operators
from ..ops.settings import in_type_of
from ..ops.specs import steps
from .custom import check_result, with_item_ends
from .flow import Flow, Memory, through_context
from .inputs import announce_channels, flat_lengths, full_precision
from .scheduler import finished, frame_stride, is_empty, lengths_after, private_copy, run_stages, run_tail
from .sizing import size_for_call
from .streams import ContextStream, StageStream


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
    _kept_in_pickles = frozenset({"n_in"})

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
        size_for_call(self, n_channels, values.device)
        self.bind(n_channels)
        self._bring_tables_to(values.device)
        if len(items) > 1:
            announce_channels(self, items)
        counts = None if lengths is None else flat_lengths(lengths, values, 2, "frames")
        flat = values.reshape(math.prod(items), n_channels, frames).to(torch.promote_types(values.dtype, torch.float32))
        if is_empty(flat):
            result = self._without_frames(flat)
        else:
            with backend_of_first_pass(self), full_precision(values), plain_operators():
                result = self._run_without_hooks(flat, counts)
        return result.reshape(*items, *result.shape[1:]).to(
            torch.promote_types(values.dtype, self._get_placement().dtype)
        )

    def _without_frames(self, values: Tensor) -> Tensor:
        """The result for an empty batch. A sum keeps it in the graph, so that backward gives zeros."""
        _, n_channels, frames = values.shape
        return values.sum((1, 2), keepdim=True).expand(-1, self.bind(n_channels), self.output_lengths(frames)).clone()

    def _run_without_hooks(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        backend = operations_backend(values)
        tables: list[Tensor] = []
        step = self._as_step(tables) if self._has_our_transform() else None
        if step is not None and why_unsupported(backend, step) is None:
            return run_tail(steps.Series((step,)), tables, values, lengths)
        result = self._guarded_transform(masked(values, lengths), lengths)
        return finished(result, lengths_after([self], lengths))

    def _has_our_transform(self) -> bool:
        return self._is_ours and "transform" not in self.__dict__

    def _guarded_transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        if self._has_our_transform():
            return self.transform(values, lengths)
        result = self.transform(private_copy(values, lengths), lengths)
        check_result(self, values, result)
        if lengths is None or self.context is None:
            return result
        return with_item_ends(self, values, lengths, result, *self.context, frame_stride([self]))

    def _finish_rebuilding(self, kept: Mapping[str, Any]) -> None:
        if kept["n_in"] is not None:
            self.bind(kept["n_in"])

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
