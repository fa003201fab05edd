"""From learned offsets to values within bounds, and to filters whose edges stay in order."""

from typing import NamedTuple

import torch
from torch import Tensor

from .band_shapes import filters_on, spans_of
from .operation import Shape, Uniform

# A step of Adam at a learning rate of 0.001 then changes a value by 0.4%.
STEP_SCALE = 4.0
# The same step then moves an exponent by 0.0005, and so a log energy of 16 by 0.4%.
FROM_ZERO_SCALE = 1 / 8
# A learned gap's share of the free room grows or shrinks by a factor of e ** 3 at most.
GAP_RANGE = 3.0
# The kernel holds all edges at once.
MOST_TRIANGLES = 254


def mirrored_step(offset: Tensor, below: Tensor | float, above: Tensor | float) -> Tensor:
    """``STEP_SCALE * offset``, mirrored back at ``-below`` and at `above`.

    A sigmoid would saturate and a clamp would stick; a mirror keeps the full gradient everywhere.
    """
    span = below + above
    period = 2 * span / STEP_SCALE
    # Reducing the offset first keeps the largest floats from overflowing.
    phase = (STEP_SCALE * (offset % period) + below) % (2 * span)
    folded = torch.where(phase <= span, phase, 2 * span - phase) - below
    return torch.where((offset >= -below / STEP_SCALE) & (offset <= above / STEP_SCALE), STEP_SCALE * offset, folded)


def learned_edges(offset: Tensor, start: Tensor, room: Tensor) -> Tensor:
    """The gaps share their free `room` by a softmax."""
    shares = room * mirrored_step(offset, GAP_RANGE, GAP_RANGE).exp()
    growth = shares * (room.sum() / shares.sum()) - room
    return start + torch.nn.functional.pad(growth[:-1].cumsum(0), (1, 1))


class BoundedValues(NamedTuple):
    """An `Operation` on offsets, starting values and the room below and above their logarithms.

    With no `high`, the values start from zero instead, and stay within [0, 1]. The room is then not read.
    """

    high: float | None

    def reference(self, *inputs: Tensor) -> tuple[Tensor, None]:
        offset, start, room = inputs
        if self.high is None:
            return start + mirrored_step(offset * FROM_ZERO_SCALE, 0.0, 1.0), None
        below, above = room.unbind()
        values = start * mirrored_step(offset, below, above).exp()
        # Rounding may overshoot the bound; taking off only the excess keeps the gradient.
        return values - (values - self.high).clamp_min(0).detach(), None

    def input_shapes(self, first: Shape) -> list[Shape]:
        return [first[:1], first[:1], first[:1] if self.high is None else (2, first[0])]

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        return first.new_empty(first.shape), first.new_empty(0)

    def learnable_tables(self) -> list[int]:
        return []

    def probes(self) -> list["BoundedValues"]:
        return [BoundedValues(None if self.high is None else 2.0)]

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

    def input_shapes(self, first: Shape) -> list[Shape]:
        return [(self.n_bands + 1,), (self.n_bands + 2,), (self.n_bands + 1,), (self.n_bins,)]

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        return first.new_empty(self.n_bands, self.n_bins), first.new_empty(self.n_bands, 2, dtype=torch.int64)

    def learnable_tables(self) -> list[int]:
        return []

    def probes(self) -> list["Triangles"]:
        return [self._replace(n_bins=20)]

    def example(self, uniform: Uniform) -> list[Tensor]:
        gaps = 20 + 20 * uniform(self.n_bands + 2)
        bins = (gaps.sum() * uniform(self.n_bins)).sort().values
        return [2 * uniform(self.n_bands + 1) - 1, gaps.cumsum(0), gaps[1:] / 4, bins]
