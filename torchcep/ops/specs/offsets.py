"""The operations that turn learned offsets into exponents and into filter weights."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..reference.band_shapes import filters_on, spans_of
from ..reference.offsets import bounded_values, learned_edges, values_from_zero
from .operation import Shape, Uniform


class BoundedValues(NamedTuple):
    """An `Operation` on offsets, starting values and the room below and above their logarithms.

    With no `high`, the values start from zero instead, and stay within [0, 1]. The room is then not read.
    """

    high: float | None

    def reference(self, *inputs: Tensor) -> tuple[Tensor, None]:
        offset, start, room = inputs
        if self.high is None:
            return values_from_zero(offset, start), None
        return bounded_values(offset, start, room, self.high), None

    def input_shapes(self, first: Shape) -> tuple[Shape, ...]:
        count = first[0]
        return (count,), (count,), (count,) if self.high is None else (2, count)

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        return first.new_empty(first.shape), first.new_empty(0)

    def learnable_tables(self) -> list[int]:
        return []

    def example(self, uniform: Uniform) -> list[Tensor]:
        return [4 * uniform(20) - 2, *(0.5 + uniform(*shape) for shape in self.input_shapes((20,))[1:])]


class Triangles(NamedTuple):
    """An `Operation` from offsets, starting edges, the gaps' room and the bins' frequencies to weights and spans."""

    n_bands: int
    n_bins: int
    on_mel_scale: bool
    equal_area: bool

    def reference(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        shape = "mel_triangle" if self.on_mel_scale else "hertz_triangle"
        weights = filters_on(shape, self.equal_area, learned_edges(*inputs[:3]), inputs[3])
        return weights, spans_of(weights)

    def input_shapes(self, first: Shape) -> tuple[Shape, ...]:
        return (self.n_bands + 1,), (self.n_bands + 2,), (self.n_bands + 1,), (self.n_bins,)

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        return first.new_empty(self.n_bands, self.n_bins), first.new_empty(self.n_bands, 2, dtype=torch.int64)

    def learnable_tables(self) -> list[int]:
        return []

    def example(self, uniform: Uniform) -> list[Tensor]:
        gaps = 20 + 20 * uniform(self.n_bands + 2)
        bins = (gaps.sum() * uniform(self.n_bins)).sort().values
        return [2 * uniform(self.n_bands + 1) - 1, gaps.cumsum(0), gaps[1:] / 4, bins]
