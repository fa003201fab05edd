"""Turns a tree of steps into the graph of nodes that ``csrc/src/tail`` runs."""

import functools
from typing import Any, NamedTuple

from ...reference.suppression import MEDIUM_REACH
from ...settings import LOG, NONE
from ...specs import steps
from . import native

# The kinds of node in csrc/src/tail/graph.h, by their numbers.
_NODE_KINDS: tuple[str, ...] = native.kernel.node_kinds() if native.kernel else ()
# `Graph._result` spells these steps out. Any other becomes the one node of its own name, with the same settings.
_SPELLED_OUT = (
    *(steps.Series, steps.Parallel, steps.Channels, steps.Compress, steps.Standardize),
    *(steps.Filter, steps.Deltas, steps.MediumPower, steps.WeighPower),
)
STEP_KINDS = frozenset([*_NODE_KINDS, *(step.__name__ for step in _SPELLED_OUT)])
_POINTWISE = frozenset({"Input", "LimitRange", "Rescale", "Output"})


class Slice(NamedTuple):
    """Some channels of a node."""

    node: int
    first: int
    size: int


class Node(NamedTuple):
    """Its `settings` are pairs of a name from ``for_each_setting``, in csrc/src/tail/graph.h, and a value."""

    kind: str
    width: int
    sources: tuple[Slice, ...]
    settings: tuple[tuple[str, Any], ...] = ()


# Channels that belong side by side. They are copied into one node only when another node needs them so.
Value = list[Slice]


def _width(value: Value) -> int:
    return sum(each.size for each in value)


def _channels(value: Value, start: int, stop: int) -> Value:
    taken = []
    for node, first, size in value:
        if (count := min(stop, size) - max(start, 0)) > 0:
            taken.append(Slice(node, first + max(start, 0), count))
        start, stop = start - size, stop - size
    return taken


def _settings_of(step: Any) -> dict[str, Any]:
    """Its fields, with those of a `Spread` among them. A field that is None keeps the node's default."""
    fields = step._asdict()
    fields |= fields.pop("spread")._asdict() if "spread" in fields else {}
    return {name: value for name, value in fields.items() if value is not None and name != "kind"}


class Graph:
    """A step's nodes for the C++. It takes the tables of the steps, in their order.

    With `normalizes_in_result`, a last normalisation works within the result, so that no node holds the whole item.
    That suits neither backward nor a time-major result.
    """

    def __init__(self, step: steps.Step, n_in: int, normalizes_in_result: bool) -> None:
        self.n_out, self._next_table, self._normalizes_in_result = 0, 0, normalizes_in_result
        self._nodes = {Node("Input", n_in, ()): 0}
        self._write_result(step, [Slice(0, 0, n_in)])
        nodes = tuple((_NODE_KINDS.index(kind), *rest, dict(settings)) for kind, *rest, settings in self._nodes)
        kinds = [node.kind for node in self._nodes]
        # Each result then depends on the value that it replaces, and on what a survey has read beforehand.
        self.can_run_in_place = self.n_out == n_in and kinds.count("Output") == 1 and _POINTWISE.issuperset(kinds)
        self.native = native.kernel.make_graph(nodes, [table.shape for table in step.needs(n_in).tables])

    @property
    def nodes(self) -> list[Node]:
        return list(self._nodes)

    def _write_result(self, step: steps.Step, value: Value) -> None:
        """Branches that end the tree are written straight to the result, with no join."""
        if isinstance(step, steps.Series) and step.parts:
            self._write_result(step.parts[-1], self._result(steps.Series(step.parts[:-1]), value))
        elif isinstance(step, steps.Parallel):
            for part in step.parts:
                self._write_result(part, value)
        elif isinstance(step, steps.Normalize) and self._normalizes_in_result and not step.pooled:
            self._add_outputs(value, normalizes=True, **_settings_of(step))
        else:
            self._add_outputs(self._result(step, value))

    def _add_outputs(self, value: Value, **settings: Any) -> None:
        for each in value:
            self._add("Output", [each], row=self.n_out, **settings)
            self.n_out += each.size

    def _add(self, kind: str, *sources: Value, width: int = 0, **settings: Any) -> Value:
        slices = tuple(map(self._as_one_node, sources))
        return [self._append(Node(kind, width or slices[0].size, slices, tuple(settings.items())))]

    def _append(self, node: Node) -> Slice:
        """Branches that do the same work share a node."""
        return Slice(self._nodes.setdefault(node, len(self._nodes)), 0, node.width)

    def _as_one_node(self, value: Value) -> Slice:
        if len(value) == 1 and value[0].size == self.nodes[value[0].node].width:
            return value[0]
        return self._append(Node("Join", _width(value), tuple(value)))

    def _take_tables(self, count: int = 1) -> int:
        """The number of the first."""
        self._next_table += count
        return self._next_table - count

    def _result(self, step: steps.Step, value: Value) -> Value:
        match step:
            case steps.Series():
                return functools.reduce(lambda so_far, part: self._result(part, so_far), step.parts, value)
            case steps.Parallel():
                return [each for part in step.parts for each in self._result(part, value)]
            case steps.Channels():
                return _channels(value, step.start, step.stop)
            case steps.Compress():
                return self._compressed(step, value)
            case steps.Standardize():
                for kind, count in (("Subtract", step.n_means), ("Divide", step.n_deviations)):
                    value = self._add(kind, value, table=self._take_tables(), is_shared=count == 1) if count else value
                return value
            case steps.Filter():
                taps = {"table": self._take_tables(), "before": step.width // 2, "after": step.width // 2}
                return [self._add("Filter", value, row=row, **taps)[0] for row in range(step.n_filters)]
            case steps.Deltas():
                taps = {"table": self._take_tables(), "before": step.width // 2, "after": step.width // 2}
                orders = [self._as_one_node(value)]
                for _ in range(step.order):
                    orders += self._add("Filter", orders[-1:], **taps)
                return orders
            case steps.MediumPower():
                return value + self._add("MediumPower", value, before=MEDIUM_REACH, after=MEDIUM_REACH)
            case steps.WeighPower():
                bands = _width(value) // 2
                shares = self._add("SpeechShare", _channels(value, bands, 2 * bands), start_frame=step.start_frame)
                smoothed = self._add("Matrix", shares, table=self._take_tables())
                return self._add("Product", _channels(value, 0, bands), smoothed)
        n_out, tables = step.needs(_width(value))
        return self._add(step.kind, value, width=n_out, table=self._take_tables(len(tables)), **_settings_of(step))

    def _compressed(self, step: steps.Compress, value: Value) -> Value:
        """A root is a node after the log, so that several roots of the same energies share that log."""
        if step.compression != NONE:
            scale = step.scale if step.compression == LOG else 1.0
            value = self._add("Log", value, floor=step.floor, epsilon=step.epsilon, scale=scale)
        if step.n_exponents:
            exponents = {"table": self._take_tables(), "is_shared": step.n_exponents == 1}
            value = self._add("RootOfLog", value, compression=step.compression, scale=step.scale, **exponents)
        return self._add("Matrix", value, width=step.n_outputs, table=self._take_tables()) if step.n_outputs else value


graph_of = functools.lru_cache(maxsize=256)(Graph)
