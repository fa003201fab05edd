"""The work of the stages as plain data, from which the kernels run a front-end's whole tail in one operation.

A step has settings, says which tables it needs, and has a `reference` in PyTorch, which is its definition. Its
`kind` keeps it from being equal to another kind's tuple, so that a tree of steps is a cheap key.
"""

from typing import NamedTuple

from torch import Tensor

from . import gain_control, moments, ranks, sequences, suppression
from .products import across_channels
from .reference import compress
from .settings import NONE

# The GPU kernel adds up each frame's window anew.
LONGEST_WINDOW = 1024


class Table(NamedTuple):
    """`is_learnable` says that the kernels give its gradient."""

    shape: tuple[int, ...]
    is_learnable: bool = False


class Needs(NamedTuple):
    """For some number of input channels. `n_kept` channels hold what backward needs beside the input."""

    n_out: int
    tables: tuple[Table, ...] = ()
    n_kept: int = 0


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
        exponents = [Table((1 if self.n_exponents == 1 else n_in,), True)] if self.n_exponents else []
        matrix = [Table((self.n_outputs, n_in))] if self.n_outputs else []
        return Needs(self.n_outputs or n_in, (*exponents, *matrix))

    def reference(self, values: Tensor, lengths: Tensor | None, *tables: Tensor) -> Tensor:
        if self.compression != NONE:
            exponents = tables[0] if self.n_exponents else None
            values = compress(values, self.compression, self.floor, exponents, self.epsilon, self.scale)
        return across_channels(tables[-1], values) if self.n_outputs else values


class Filter(NamedTuple):
    n_filters: int
    width: int
    kind: str = "Filter"

    def needs(self, n_in: int) -> Needs:
        return Needs(self.n_filters * n_in, (Table((self.n_filters, self.width)),))

    def reference(self, values: Tensor, lengths: Tensor | None, *tables: Tensor) -> Tensor:
        return sequences.filter_frames(values, lengths, *tables)


class Deltas(NamedTuple):
    order: int
    width: int
    kind: str = "Deltas"

    def needs(self, n_in: int) -> Needs:
        return Needs((self.order + 1) * n_in, (Table((1, self.width)),))

    def reference(self, values: Tensor, lengths: Tensor | None, *tables: Tensor) -> Tensor:
        return sequences.with_deltas(values, lengths, tables[0], self.order)


class Normalize(NamedTuple):
    spread: moments.Spread
    pooled: bool
    kind: str = "Normalize"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, *tables: Tensor) -> Tensor:
        return moments.normalized_by_utterance(values, lengths, self.spread, self.pooled)


class SlidingNormalize(NamedTuple):
    spread: moments.Spread
    window: int
    kind: str = "SlidingNormalize"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in, n_kept=3 * n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, *tables: Tensor) -> Tensor:
        return moments.normalized_in_window(values, self.window, self.spread, False)


class OverMean(NamedTuple):
    pooled: bool
    kind: str = "OverMean"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, *tables: Tensor) -> Tensor:
        return moments.over_mean(values, lengths, None, self.pooled)


class Ranks(NamedTuple):
    pooled: bool
    kind: str = "Ranks"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, *tables: Tensor) -> Tensor:
        return ranks.gaussianized(values, lengths, None, self.pooled)


class Pcen(NamedTuple):
    eps: float
    kind: str = "Pcen"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in, (Table((n_in,), True),) * 4, n_kept=n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, *tables: Tensor) -> Tensor:
        return gain_control.energy_normalized(values, None, self.eps, *tables)[0]


class RunningPower(NamedTuple):
    start: float | None
    kind: str = "RunningPower"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in, (Table((1,)),), n_kept=1)

    def reference(self, values: Tensor, lengths: Tensor | None, *tables: Tensor) -> Tensor:
        return gain_control.over_running_power(values, self.start, *tables)[0]


class MediumPower(NamedTuple):
    reach: int = suppression.MEDIUM_REACH
    kind: str = "MediumPower"

    def needs(self, n_in: int) -> Needs:
        return Needs(2 * n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, *tables: Tensor) -> Tensor:
        return suppression.with_medium_power(values, lengths, values.new_ones(1, 2 * self.reach + 1))


class WeighPower(NamedTuple):
    start_frame: int
    kind: str = "WeighPower"

    def needs(self, n_in: int) -> Needs:
        return Needs(n_in // 2, n_kept=2 * n_in)

    def reference(self, values: Tensor, lengths: Tensor | None, *tables: Tensor) -> Tensor:
        neighbors = suppression.neighbor_means(values.shape[1] // 2).tolist()
        constants = map(values.new_tensor, (neighbors, suppression.LOWER_ENVELOPE, suppression.PEAK_HOLD))
        return suppression.weighed_power(values, None, self.start_frame, *constants)[0]


class Series(NamedTuple):
    parts: tuple["Node", ...]
    kind: str = "Series"


class Parallel(NamedTuple):
    """Each part gets the same input, and their channels are joined."""

    parts: tuple["Node", ...]
    kind: str = "Parallel"


class Channels(NamedTuple):
    start: int
    stop: int
    kind: str = "Channels"


Step = (
    Compress | Filter | Deltas | Normalize | SlidingNormalize | OverMean | Ranks | Pcen | RunningPower | MediumPower
    | WeighPower
)  # fmt: skip
Node = Step | Series | Parallel | Channels
