"""Turns a tree of steps into the graph that ``cpu/tail`` runs."""

import functools
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import steps
from ..cpu import native
from ..moments import Spread
from ..program import Layout
from ..settings import LOG, NONE
from ..suppression import neighbor_means


class Kind(IntEnum):
    """The values match cpu/tail/graph.h."""

    INPUT, OUTPUT, JOIN, LOG_OF, ROOT_OF_LOG, MATRIX, PRODUCT, FILTER, MEDIUM_POWER = range(9)
    NORMALIZE, OVER_MEAN, RANKS, SLIDING_NORMALIZE, PCEN, RUNNING_POWER, SPEECH_SHARE = range(9, 16)


class Piece(NamedTuple):
    """Some channels of a node."""

    node: int
    first: int
    size: int


class Node(NamedTuple):
    """As in cpu/tail/graph.h, which reads the fields in order."""

    kind: Kind
    width: int
    sources: tuple[Piece, ...]
    table: int = 0
    first: int = 0
    reach: int = 0
    window: int = 1
    n_exponents: int = 0
    compression: int = NONE
    pooled: bool = False
    normalizes: bool = False
    floor: float = 0.0
    epsilon: float = 0.0
    scale: float = 1.0
    start: float = -1.0
    spread: Spread = Spread(False, 0, 0.0, 0.0, 0.0)


# Channels that lie side by side, though no node may hold them so.
Value = list[Piece]


def _width(value: Value) -> int:
    return sum(piece.size for piece in value)


def _channels(value: Value, start: int, stop: int) -> Value:
    taken = []
    for node, first, size in value:
        if (count := min(stop, size) - max(start, 0)) > 0:
            taken.append(Piece(node, first + max(start, 0), count))
        start, stop = start - size, stop - size
    return taken


class Graph:
    """Its tables are those of the steps, in the `shapes` that they need, and then its own `constants`."""

    def __init__(self, tree: steps.Node, n_in: int, is_for_backward: bool) -> None:
        self.shapes = [table.shape for table in Layout(tree, n_in).tables]
        self.constants: list[Tensor] = []
        self.n_out, self._next_table, self._is_for_backward = 0, 0, is_for_backward
        self._nodes = {Node(Kind.INPUT, n_in, ()): 0}
        self._write_result(tree, [Piece(0, 0, n_in)])
        self.native = native.kernel.make_graph(tuple(self._nodes), len(self.shapes) + len(self.constants))

    def _write_result(self, tree: steps.Node, value: Value) -> None:
        """Branches that end the tree need no joining, and a last normalisation is done within the result."""
        if isinstance(tree, steps.Series) and tree.parts:
            self._write_result(tree.parts[-1], self._result(steps.Series(tree.parts[:-1]), value))
        elif isinstance(tree, steps.Parallel):
            for part in tree.parts:
                self._write_result(part, value)
        elif isinstance(tree, steps.Normalize) and not (tree.pooled or self._is_for_backward):
            self._add_outputs(value, normalizes=True, spread=tree.spread)
        else:
            self._add_outputs(self._result(tree, value))

    def _add_outputs(self, value: Value, **settings: Any) -> None:
        for piece in value:
            self._add(Kind.OUTPUT, [piece], first=self.n_out, **settings)
            self.n_out += piece.size

    def _add(self, kind: Kind, *sources: Value, width: int = 0, **settings: Any) -> Value:
        pieces = tuple(map(self._as_one_node, sources))
        return [self._append(Node(kind, width or pieces[0].size, pieces, **settings))]

    def _append(self, node: Node) -> Piece:
        """Branches that do the same work share a node."""
        return Piece(self._nodes.setdefault(node, len(self._nodes)), 0, node.width)

    def _as_one_node(self, value: Value) -> Piece:
        if len(value) == 1 and value[0].size == list(self._nodes)[value[0].node].width:
            return value[0]
        return self._append(Node(Kind.JOIN, _width(value), tuple(value)))

    def _result(self, tree: steps.Node, value: Value) -> Value:
        if isinstance(tree, steps.Series):
            return functools.reduce(lambda so_far, part: self._result(part, so_far), tree.parts, value)
        if isinstance(tree, steps.Parallel):
            return [piece for part in tree.parts for piece in self._result(part, value)]
        if isinstance(tree, steps.Channels):
            return _channels(value, tree.start, tree.stop)
        table = self._next_table
        self._next_table += len(tree.needs(_width(value)).tables)
        return self._result_of_step(tree, value, table)

    def _result_of_step(self, step: steps.Step, value: Value, table: int) -> Value:
        match step:
            case steps.Compress():
                if step.compression != NONE:
                    scale = step.scale if step.compression == LOG else 1.0
                    value = self._add(Kind.LOG_OF, value, floor=step.floor, epsilon=step.epsilon, scale=scale)
                if step.n_exponents:
                    settings = {name: getattr(step, name) for name in ("compression", "scale", "n_exponents")}
                    value = self._add(Kind.ROOT_OF_LOG, value, table=table, **settings)
                matrix = table + bool(step.n_exponents)
                return self._add(Kind.MATRIX, value, width=step.n_outputs, table=matrix) if step.n_outputs else value
            case steps.Filter():
                add_filter = functools.partial(self._add, Kind.FILTER, [self._as_one_node(value)], table=table)
                return [add_filter(first=row, reach=step.width // 2)[0] for row in range(step.n_filters)]
            case steps.Deltas():
                orders = [self._as_one_node(value)]
                for _ in range(step.order):
                    orders += self._add(Kind.FILTER, orders[-1:], table=table, reach=step.width // 2)
                return orders
            case steps.Normalize():
                return self._add(Kind.NORMALIZE, value, spread=step.spread, pooled=step.pooled)
            case steps.SlidingNormalize():
                return self._add(Kind.SLIDING_NORMALIZE, value, spread=step.spread, window=step.window)
            case steps.OverMean():
                return self._add(Kind.OVER_MEAN, value, pooled=step.pooled)
            case steps.Ranks():
                return self._add(Kind.RANKS, value, pooled=step.pooled)
            case steps.Pcen():
                return self._add(Kind.PCEN, value, table=table, epsilon=step.eps)
            case steps.RunningPower():
                return self._add(
                    Kind.RUNNING_POWER, value, table=table, start=-1.0 if step.start is None else step.start
                )
            case steps.MediumPower():
                return value + self._add(Kind.MEDIUM_POWER, value, reach=step.reach)
            case steps.WeighPower():
                bands = _width(value) // 2
                shares = self._add(Kind.SPEECH_SHARE, _channels(value, bands, 2 * bands), first=step.start_frame)
                smoothed = self._add(Kind.MATRIX, shares, table=len(self.shapes) + len(self.constants))
                self.constants.append(torch.from_numpy(neighbor_means(bands).astype("float32")))
                return self._add(Kind.PRODUCT, _channels(value, 0, bands), smoothed)


graph_of = functools.lru_cache(maxsize=256)(Graph)
