"""What a stage is, and the kinds that front-ends treat specially."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops.sequences import mask_padding
from .block import Block
from .inputs import flat_lengths, full_precision
from .streams import ContextStream, RecursiveStream, StageStream

_TERMS_PER_SUM = 32


class Stage(Block):
    """A step from ``(..., channels, frames)`` to ``(..., other channels, frames)``.

    A subclass writes `transform`; `build` too, if its tables or its width depend on the number of channels; and sets
    `context` to the frames that it needs before and after each frame, or to None for the whole utterance.
    """

    context: tuple[int, int] | None = (0, 0)
    streaming_form = "a stage with stored or sliding statistics"

    def __init__(self) -> None:
        super().__init__()
        self.n_in: int | None = None
        self.n_out = 0

    def build(self, n_channels: int) -> int:
        """Makes the tables for this many input channels, and returns the number of output channels."""
        return n_channels

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        """Works on ``(batch, channels, frames)``. Frames past `lengths` are finite, and their results are ignored."""
        raise NotImplementedError(f"{type(self).__name__} must define transform().")

    def bind(self, n_channels: int) -> int:
        """Sizes the stage, as a front-end or the first call does, and returns the number of output channels."""
        if self.n_in is None:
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
        """`lengths` counts each item's frames; those past it come out as 0."""
        if not isinstance(values, Tensor) or not values.is_floating_point():
            found = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise TypeError(f"{type(self).__name__} takes a floating-point tensor, not {found}.")
        if values.ndim < 2:
            raise ValueError(f"{type(self).__name__} takes (..., channels, frames), not shape {tuple(values.shape)}.")
        *items, n_channels, frames = values.shape
        n_out = self._bind_at_first_call(values) if self.n_in is None else self.bind(n_channels)
        counts = None if lengths is None else flat_lengths(lengths, values, 2, "frames")
        flat = values.reshape(math.prod(items), n_channels, frames).to(torch.promote_types(values.dtype, torch.float32))
        with full_precision(values):
            result = run_stages([self], mask_padding(flat, counts), counts, n_out)
        return result.reshape(*items, n_out, frames).to(torch.promote_types(values.dtype, self._cast_to))

    def _bind_at_first_call(self, values: Tensor) -> int:
        known = len(list(self.parameters()))
        with torch.inference_mode(False):
            n_out = self.bind(values.shape[-2])
            self.to(values.device)
        if len(list(self.parameters())) > known:
            raise RuntimeError(
                f"{type(self).__name__} learns a value for each channel, which an optimiser made earlier would miss. "
                f"Call .bind({values.shape[-2]}) on it first."
            )
        return n_out

    def stream(self) -> StageStream:
        if self.context is None:
            raise ValueError(
                f"{type(self).__name__} needs the whole utterance, so it cannot stream. Use {self.streaming_form}."
            )
        return ContextStream(self.transform, *self.context)


def run_stages(stages: Iterable[Stage], values: Tensor, lengths: Tensor | None, n_out: int) -> Tensor:
    if not torch.compiler.is_exporting() and (values.shape[0] == 0 or values.shape[2] == 0):
        return values[:, :1].expand(-1, n_out, -1).clone()
    for stage in stages:
        values = stage.transform(values, lengths)
    # A last stage may need its own output in backward, and the next layer may work in place.
    return values.clone() if lengths is None and values.requires_grad else mask_padding(values, lengths)


class LinearStage(Stage):
    """A matrix across channels. After the compression, such stages fold into the fused operation."""

    matrix: Tensor

    def design(self, n_channels: int) -> np.ndarray:
        """The matrix, ``(outputs, n_channels)``."""
        raise NotImplementedError(f"{type(self).__name__} must define design().")

    def build(self, n_channels: int) -> int:
        self.register_table("matrix", self.design(n_channels))
        return self.matrix.shape[0]

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return across_channels(self.matrix, values)


def across_channels(matrix: Tensor, values: Tensor) -> Tensor:
    matrices = matrix.to(values.dtype).expand(values.shape[0], -1, -1)
    if matrix.shape[1] <= 2 * _TERMS_PER_SUM:
        return torch.bmm(matrices, values)
    # One long float32 sum of like terms, such as decibels at their floor, drifts by tens of roundings.
    return functools.reduce(
        torch.add, map(torch.bmm, matrices.split(_TERMS_PER_SUM, 2), values.split(_TERMS_PER_SUM, 1))
    )


class RecursiveStage(Stage):
    """A causal stage that carries a state from frame to frame."""

    def advance(self, values: Tensor, state: Any) -> tuple[Tensor, Any]:
        """The result and the next state. The first state is None."""
        raise NotImplementedError(f"{type(self).__name__} must define advance().")

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return self.advance(values, None)[0]

    def stream(self) -> StageStream:
        return RecursiveStream(self.advance)
