"""Steps: the work of a stage as plain data, from which a back end runs many stages in one operation.

A step is a named tuple of settings. `needs` gives its output's width and the shapes of its tables. `reference` is its
definition, and takes those tables from an iterator, in order. The last field, `kind`, keeps steps of different kinds
from comparing equal, so that a tree of steps can be the key of a cache.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..reference import gain_control, moments, patterns, ranks, sequences, stacking, suppression
from ..reference.fused import compress
from ..runtime.products import across_channels
from ..settings import NONE

Tables = Iterator[Tensor]


class Table(NamedTuple):
    """`is_learnable` says that the kernels give its gradient."""

    shape: tuple[int, ...]
    is_learnable: bool = False


class Needs(NamedTuple):
    n_out: int
    tables: tuple[Table, ...] = ()


def _per_channel(count: int, n_in: int, is_learnable: bool = False) -> tuple[Table, ...]:
    """No table for a `count` of 0; one value that the channels share for 1; and else a value for each channel."""
    return (Table((1 if count == 1 else n_in,), is_learnable),) if count else ()


class Compress(NamedTuple):
    """No compression, a log or a root; then a matrix, if it has `n_outputs`. With neither, it is a copy."""

    compression: int = NONE
    floor: float = 1.0
    epsilon: float = 0.0
    scale: float = 1.0
    n_exponents: int = 0
    n_outputs: int = 0
    kind: str = "Compress"

    def needs(self, n_in: int) -> Needs:
        matrix = (Table((self.n_outputs, n_in)),) if self.n_outputs else ()
        return Needs(self.n_outputs or n_in, _per_channel(self.n_exponents, n_in, True) + matrix)

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        if self.compression != NONE:
            exponents = next(tables) if self.n_exponents else None
            values = compress(values, self.compression, self.floor, exponents, self.epsilon, self.scale)
        return across_channels(next(tables), values) if self.n_outputs else values


class Standardize(NamedTuple):
    """Subtracts means, then divides by deviations. Each has no value, one, or one for each channel."""

    n_means: int
    n_deviations: int
    kind: str = "Standardize"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in, _per_channel(self.n_means, n_in) + _per_channel(self.n_deviations, n_in))

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        centered = values - next(tables)[:, None] if self.n_means else values
        return centered / next(tables)[:, None] if self.n_deviations else centered


class Rescale(NamedTuple):
    scale: float
    shift: float
    kind: str = "Rescale"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        return torch.add(values.new_full((), self.shift), values, alpha=self.scale)


class LimitRange(NamedTuple):
    """No value lies further than `depth` below its item's largest."""

    depth: float
    kind: str = "LimitRange"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        peaks = sequences.mask_padding(values.amax(1, keepdim=True), lengths, -1e30).amax(2, keepdim=True)
        return torch.maximum(values, peaks - self.depth)


class Filter(NamedTuple):
    n_filters: int
    width: int
    kind: str = "Filter"

    def needs(self, n_in: int) -> Needs:
        return Needs(self.n_filters * n_in, (Table((self.n_filters, self.width)),))

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        return sequences.filter_frames(values, lengths, next(tables))


class Deltas(NamedTuple):
    order: int
    width: int
    kind: str = "Deltas"

    def needs(self, n_in: int) -> Needs:
        return Needs((self.order + 1) * n_in, (Table((1, self.width)),))

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        return sequences.with_deltas(values, lengths, next(tables), self.order)


class Patterns(NamedTuple):
    """Follows three filters along time. Filters across the bands, rectifies, and pools every `window` bands."""

    window: int
    kind: str = "Patterns"

    def needs(self, n_in: int) -> Needs:
        taps = Table((patterns.WIDTH * patterns.N_TIME_FILTERS, patterns.N_PATTERNS))
        return Needs(patterns.N_PATTERNS * patterns.count_groups(n_in // patterns.N_TIME_FILTERS, self.window), (taps,))

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        return patterns.pooled_patterns(values, next(tables), self.window)


class Stack(NamedTuple):
    """Output frame t joins the frames from ``t * stride - before`` to ``t * stride + after``."""

    before: int
    after: int
    stride: int
    zeros: bool
    by_channel: bool
    kind: str = "Stack"

    def needs(self, n_in: int) -> Needs:
        return Needs((self.before + 1 + self.after) * n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        outputs = torch.arange(stacking.strided_count(values.shape[-1], self.stride), device=values.device)
        return self.around(values, outputs * self.stride, sequences.frame_counts(values, lengths) - 1)

    def around(self, values: Tensor, centers: Tensor, last: Tensor | int) -> Tensor:
        return stacking.joined_frames(values, centers, last, self.before, self.after, self.zeros, self.by_channel)


class Normalize(NamedTuple):
    spread: moments.Spread
    pooled: bool
    kind: str = "Normalize"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        return moments.normalized_by_utterance(values, lengths, self.spread, self.pooled)


class SlidingNormalize(NamedTuple):
    spread: moments.Spread
    window: int
    pooled: bool
    kind: str = "SlidingNormalize"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        return moments.normalized_in_window(values, self.window, self.spread, self.pooled)


class OverMean(NamedTuple):
    pooled: bool
    window: int | None
    kind: str = "OverMean"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        return moments.over_mean(values, lengths, self.window, self.pooled)


class Ranks(NamedTuple):
    pooled: bool
    window: int | None
    kind: str = "Ranks"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        return ranks.gaussianized(values, lengths, self.window, self.pooled)


class Pcen(NamedTuple):
    """Its tables are each band's smoothing, alpha, delta and r."""

    epsilon: float
    kind: str = "Pcen"
    # Otherwise the smoothed energy begins at 1. It comes last, since stored streams hold the fields by position.
    from_first_frame: bool = False

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in, (Table((n_in,), True),) * 4)

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        start = gain_control.energy_start(values, self.from_first_frame)
        return gain_control.energy_normalized(values, start, self.epsilon, *[next(tables) for _ in range(4)])[0]


class RunningPower(NamedTuple):
    """Its table is the running mean's rate. With no `start`, the mean begins at the first frame's power."""

    start: float | None
    kind: str = "RunningPower"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in, (Table((1,)),))

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        return gain_control.over_running_power(values, self.start, next(tables))[0]


class MediumPower(NamedTuple):
    kind: str = "MediumPower"

    def needs(self, n_in: int) -> Needs:
        return Needs(2 * n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        return suppression.with_medium_power(values, lengths)


class WeighPower(NamedTuple):
    """Follows `MediumPower`. Its table is the matrix that smooths the weights across bands."""

    start_frame: int
    kind: str = "WeighPower"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in // 2, (Table((n_in // 2, n_in // 2)),))

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        return suppression.weighed_power(values, None, self.start_frame, next(tables))[0]


class Channels(NamedTuple):
    start: int
    stop: int
    kind: str = "Channels"

    def needs(self, n_in: int) -> Needs:
        if not 0 <= self.start < self.stop <= n_in:
            raise ValueError(f"Channels {self.start} to {self.stop - 1} are not among the {n_in} of the input.")
        return Needs(self.stop - self.start)

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        return values[:, self.start : self.stop]


class Series(NamedTuple):
    parts: tuple["Step", ...]
    kind: str = "Series"

    def needs(self, n_in: int) -> Needs:
        tables: tuple[Table, ...] = ()
        for part in self.parts:
            n_in, own = part.needs(n_in)
            tables += own
        return Needs(n_in, tables)

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        for part in self.parts:
            values, lengths = part.reference(values, lengths, tables), lengths_after(part, lengths)
        return values


class Parallel(NamedTuple):
    """Each part gets the same input, and their channels are joined."""

    parts: tuple["Step", ...]
    kind: str = "Parallel"

    def needs(self, n_in: int) -> Needs:
        each = [part.needs(n_in) for part in self.parts]
        return Needs(sum(needs.n_out for needs in each), tuple(table for needs in each for table in needs.tables))

    def reference(self, values: Tensor, lengths: Tensor | None, tables: Tables) -> Tensor:
        return torch.cat([part.reference(values, lengths, tables) for part in self.parts], 1)


Step = (
    Compress | Standardize | Rescale | LimitRange | Filter | Deltas | Stack | Normalize | SlidingNormalize | OverMean
    | Patterns | Ranks | Pcen | RunningPower | MediumPower | WeighPower | Channels | Series | Parallel
)  # fmt: skip


def leaves(step: Step) -> list[Step]:
    """The steps that hold no others, in the order in which they take their tables."""
    return [leaf for part in step.parts for leaf in leaves(part)] if isinstance(step, (Series, Parallel)) else [step]


def stride_of(step: Step) -> int:
    """The frames that go in for each that comes out."""
    if not isinstance(step, (Series, Parallel)):
        return step.stride if isinstance(step, Stack) else 1
    stride = 1
    for part in step.parts if isinstance(step, Series) else step.parts[:1]:
        stride *= stride_of(part)
    return stride


def lengths_after(step: Step, lengths: Tensor | None) -> Tensor | None:
    return None if lengths is None else stacking.strided_count(lengths, stride_of(step))
