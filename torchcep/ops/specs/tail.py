"""A tail: the steps of neighbouring stages, as one operation."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..reference.sequences import mask_padding
from ..reference.stacking import strided_count
from ..settings import FrameCounter, empty_frames
from . import steps
from .operation import Shape, Uniform

_PROBE_FRAMES = 9


@functools.lru_cache(maxsize=256)
def _needs(step: steps.Step, n_in: int) -> steps.Needs:
    return step.needs(n_in)


class Tail(NamedTuple):
    """An `Operation` on ``(batch, channels, frames)``, lengths, and the tables of the steps in their order.

    Whatever lies past an item's end is ignored. The result is a new tensor, with zeros there. `time_major` asks for
    its frames to lie one after another in memory, and `may_overwrite` offers the input's memory for the result. A
    back end may ignore both. Only an eager call with no gradient may make that offer.
    """

    step: steps.Step
    n_in: int
    counter: FrameCounter
    time_major: bool = False
    may_overwrite: bool = False

    def reference(self, *inputs: Any) -> tuple[Tensor, None]:
        values, lengths, *tables = inputs
        frames = self.counter.frames(lengths)
        result = self.step.reference(mask_padding(values, frames), frames, iter(tables))
        if frames is None:
            # It could be a view of the input, or a tensor that backward needs, and the caller may overwrite it.
            return result.clone(memory_format=torch.contiguous_format), None
        return mask_padding(result, steps.lengths_after(self.step, frames)).contiguous(), None

    def input_shapes(self, first: Shape) -> list[Shape]:
        tables = _needs(self.step, self.n_in).tables
        return [(first[0], self.n_in, first[-1]), first[:1], *(table.shape for table in tables)]

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        frames = strided_count(first.shape[2], steps.stride_of(self.step))
        shape = first.shape[0], _needs(self.step, self.n_in).n_out, frames
        return empty_frames(first, shape, self.time_major), first.new_empty(0)

    def learnable_tables(self) -> list[int]:
        return [2 + place for place, table in enumerate(_needs(self.step, self.n_in).tables) if table.is_learnable]

    def example(self, uniform: Uniform) -> list[Tensor]:
        tables = (0.1 + 0.8 * uniform(*table.shape) for table in _needs(self.step, self.n_in).tables)
        values = 0.1 + 10 * uniform(2, self.n_in, _PROBE_FRAMES) ** 4
        return [values, torch.tensor([_PROBE_FRAMES, _PROBE_FRAMES - 3]), *tables]
