"""A tree of steps as one operation, and where each step reads and writes.

Branches write straight into their channels of the result, so joining them costs nothing.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .operation import Shape, Uniform
from .sequences import mask_padding
from .settings import IN_FRAMES, NONE, Counting
from .steps import Channels, Compress, Node, Parallel, Series, Step, Table

INPUT, RESULT, SCRATCH = range(3)
_PROBE_FRAMES = 9


class Rows(NamedTuple):
    """Some channels of the input, the result or the scratch tensor."""

    tensor: int
    first: int
    size: int

    def of(self, tensors: Sequence[Tensor]) -> Tensor:
        return tensors[self.tensor].narrow(1, self.first, self.size)

    def each(self) -> set[tuple[int, int]]:
        return {(self.tensor, row) for row in range(self.first, self.first + self.size)}


class Placed(NamedTuple):
    step: Step
    source: Rows
    target: Rows
    kept: Rows
    tables: range


class Layout:
    """The steps in the order in which they run. None reads the result, which the caller is free to overwrite."""

    def __init__(self, tree: Node, n_in: int) -> None:
        self.placed: list[Placed] = []
        self.tables: list[Table] = []
        self.n_scratch, self.n_out = 0, _width(tree, n_in)
        self._place(tree, Rows(INPUT, 0, n_in), Rows(RESULT, 0, self.n_out))
        self.adds = _which_steps_add(self.placed, n_in)

    def _new_rows(self, size: int) -> Rows:
        self.n_scratch += size
        return Rows(SCRATCH, self.n_scratch - size, size)

    def _place(self, node: Node, source: Rows, target: Rows | None) -> Rows:
        """Returns where the node's result lies, which is the `target` if there is one."""
        if isinstance(node, Series):
            *early, last = _simplified(node) or [Channels(0, source.size)]
            for part in early:
                source = self._place(part, source, None)
            return self._place(last, source, target)
        if isinstance(node, Channels):
            source = Rows(source.tensor, source.first + node.start, _width(node, source.size))
            return source if target is None else self._place(Compress(), source, target)
        target = target or self._new_rows(_width(node, source.size))
        if isinstance(node, Parallel):
            first = target.first
            for part in node.parts:
                first += self._place(part, source, Rows(target.tensor, first, _width(part, source.size))).size
            return target
        needs, first_table = node.needs(source.size), len(self.tables)
        self.tables += needs.tables
        kept = self._new_rows(needs.n_kept)
        self.placed.append(Placed(node, source, target, kept, range(first_table, len(self.tables))))
        return target


def _which_steps_add(in_order: list[Placed], n_in: int) -> list[bool] | None:
    """In backward's order, whether each step finds another's gradient in its source. None if they need zeros first."""
    written: set[tuple[int, int]] = set()
    adds = []
    for placed in reversed(in_order):
        source = placed.source.each()
        is_complete = placed.target.tensor == RESULT or placed.target.each() <= written
        if not is_complete or not (source <= written or source.isdisjoint(written)):
            return None
        adds.append(source <= written)
        written |= source
    return adds if sum(tensor == INPUT for tensor, _ in written) == n_in else None


def _simplified(series: Series) -> list[Node]:
    """With nested series laid flat, and each compression joined to the matrix after it."""
    parts: list[Node] = []
    for part in (each for node in series.parts for each in (_simplified(node) if isinstance(node, Series) else [node])):
        before = parts[-1] if parts else None
        is_matrix = isinstance(part, Compress) and part.compression == NONE
        if isinstance(part, Compress) and is_matrix and isinstance(before, Compress) and not before.n_outputs:
            parts[-1] = before._replace(n_outputs=part.n_outputs)
        else:
            parts.append(part)
    return parts


def _width(node: Node, n_in: int) -> int:
    if isinstance(node, Series):
        return functools.reduce(lambda width, part: _width(part, width), node.parts, n_in)
    if isinstance(node, Parallel):
        return sum(_width(part, n_in) for part in node.parts)
    if not isinstance(node, Channels):
        return node.needs(n_in).n_out
    if not 0 <= node.start < node.stop <= n_in:
        raise ValueError(f"Channels {node.start} to {node.stop - 1} are not among the {n_in} of the input.")
    return node.stop - node.start


def _evaluated(node: Node, values: Tensor, lengths: Tensor | None, tables: Iterator[Tensor]) -> Tensor:
    if isinstance(node, Series):
        for part in node.parts:
            values = _evaluated(part, values, lengths, tables)
        return values
    if isinstance(node, Parallel):
        return torch.cat([_evaluated(part, values, lengths, tables) for part in node.parts], 1)
    if isinstance(node, Channels):
        return values[:, node.start : node.stop]
    return node.reference(values, lengths, *[next(tables) for _ in node.needs(values.shape[1]).tables])


_layout = functools.lru_cache(maxsize=256)(Layout)


class Program(NamedTuple):
    """An `Operation` on ``(batch, channels, frames)``, lengths, and the tables of the steps in their order."""

    tree: Node
    n_in: int
    counting: Counting

    def layout(self) -> Layout:
        return _layout(self.tree, self.n_in)

    def reference(self, *inputs: Tensor) -> tuple[Tensor, None]:
        values, lengths, *tables = inputs
        frames = self.counting.frames(lengths)
        return mask_padding(_evaluated(self.tree, mask_padding(values, frames), frames, iter(tables)), frames), None

    def input_shapes(self, first: Shape) -> list[Shape]:
        return [(first[0], self.n_in, first[-1]), first[:1], *(table.shape for table in self.layout().tables)]

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        layout, (batch, _, frames) = self.layout(), first.shape
        return first.new_empty(batch, layout.n_out, frames), first.new_empty(batch, layout.n_scratch, frames)

    def learnable_tables(self) -> list[int]:
        return [2 + place for place, table in enumerate(self.layout().tables) if table.is_learnable]

    def probes(self) -> list["Program"]:
        # One step at a time: after another step, a rounding could change a rank or a recursion's choice.
        return [Program(placed.step, placed.source.size, IN_FRAMES) for placed in self.layout().placed]

    def example(self, uniform: Uniform) -> list[Tensor]:
        tables = (0.1 + 0.8 * uniform(*table.shape) for table in self.layout().tables)
        values = 0.1 + 10 * uniform(2, self.n_in, _PROBE_FRAMES) ** 4
        return [values, torch.tensor([_PROBE_FRAMES, _PROBE_FRAMES - 3]), *tables]
