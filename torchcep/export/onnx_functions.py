"""Moves a front-end's nodes into a local function, into which ONNX Runtime's quantisers do not look."""

from collections.abc import Collection, Iterator
from typing import Any

DOMAIN, NAME = "torchcep", "FrontEnd"


def _reads(node: Any) -> Iterator[str]:
    """Its inputs, and those of the nodes in its subgraphs."""
    yield from node.input
    for attribute in node.attribute:
        for inner in attribute.g.node:
            yield from _reads(inner)


def wrap_in_function(model: Any, names: Collection[str]) -> None:
    """Replaces the nodes of these names, and all that they depend on, by one call. A runtime inlines it again."""
    from onnx import helper

    graph, inside, outside, needed = model.graph, list[Any](), list[Any](), set[str]()
    for node in reversed(graph.node):
        if node.name in names or needed.intersection(node.output):
            inside.insert(0, node)
            needed.update(_reads(node))
        else:
            outside.insert(0, node)
    wanted = {*(value.name for value in graph.output), *(name for node in outside for name in _reads(node))}
    made = [name for node in inside for name in node.output]
    inputs, outputs = [value.name for value in graph.input if value.name in needed], [n for n in made if n in wanted]
    # A function has no initialisers.
    constants = [
        helper.make_node("Constant", [], [each.name], value=each) for each in graph.initializer if each.name in needed
    ]
    model.functions.append(helper.make_function(DOMAIN, NAME, inputs, outputs, constants + inside, model.opset_import))
    model.opset_import.append(helper.make_opsetid(DOMAIN, 1))
    hidden = set(made).difference(outputs)
    kept = {
        "node": [helper.make_node(NAME, inputs, outputs, name=NAME, domain=DOMAIN), *outside],
        "initializer": [each for each in graph.initializer if each.name in wanted],
        "value_info": [
            each for each in graph.value_info if each.name not in hidden and each.name not in needed - wanted
        ],
    }
    for field, members in kept.items():
        graph.ClearField(field)
        getattr(graph, field).extend(members)
