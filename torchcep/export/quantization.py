"""Finding a front-end's nodes in an ONNX graph, so that a quantiser can leave them alone."""

import ast
import copy
from typing import Any

from torch import nn

from ..core.step import StreamingStep
from ..modules.base import BaseModule
from .onnx_functions import DOMAIN

_SCOPES = "pkg.torch.onnx.name_scopes"


def nodes_to_exclude(onnx_model: Any, model: nn.Module) -> list[str]:
    """The names of the nodes that torchcep's layers became, which must stay in float32.

    Band energies span more than 80 dB, which neither int8 nor float16 can hold. Pass the result as
    ``nodes_to_exclude`` to ONNX Runtime's quantisers. For float16, use `to_float16`.

    Args:
        onnx_model: An ``onnx.ModelProto`` as either of torch's exporters wrote it, before a tool renames its nodes.
        model: The module that was exported.
    """
    paths = [path for path, module in model.named_modules() if isinstance(module, BaseModule | StreamingStep)]
    if not paths:
        raise ValueError(f"{type(model).__name__} holds no layer of torchcep. Pass the module that was exported.")
    nodes = list(onnx_model.graph.node)
    if calls := [node.name for node in nodes if node.domain == DOMAIN]:
        return calls
    if "" in paths:
        return [node.name for node in nodes]
    names: list[str] = []
    needed: set[str] = set()
    for node in reversed(nodes):
        owner = _owner_of(node)
        # The exporter's optimiser makes nodes that say nothing of their origin.
        is_ours = needed & set(node.output) if owner is None else any(_is_within(owner, path) for path in paths)
        if is_ours:
            names.append(node.name)
            needed.update(node.input)
    if not names:
        raise ValueError(
            f"No node of this graph comes from {paths[0]!r}. Pass the graph as torch.onnx.export wrote it, and call "
            "the layer as a module, not its forward()."
        )
    return names[::-1]


def to_float16(onnx_model: Any, model: nn.Module) -> Any:
    """A copy of an ONNX model in float16, but for its inputs, its outputs and torchcep's layers.

    It uses ONNX Runtime's converter. That one rounds the tensors between the nodes that it is told to skip, which
    ruins band energies, so those roundings are taken out again. It needs the ``export`` extra.

    Args:
        onnx_model: An ``onnx.ModelProto`` as either of torch's exporters wrote it, before a tool renames its nodes.
        model: The module that was exported.
    """
    from onnx import TensorProto
    from onnxruntime.transformers.float16 import convert_float_to_float16
    from onnxruntime.transformers.onnx_model import OnnxModel

    ours, original = nodes_to_exclude(onnx_model, model), {node.name for node in onnx_model.graph.node}
    converted = convert_float_to_float16(copy.deepcopy(onnx_model), keep_io_types=True, node_block_list=ours)
    added_casts = {node.output[0]: node for node in converted.graph.node if node.name not in original}

    def unrounded(name: str) -> str:
        rounding = added_casts.get(added_casts[name].input[0]) if name in added_casts else None
        is_round_trip = rounding is not None and rounding.attribute[0].i == TensorProto.FLOAT16
        return rounding.input[0] if rounding and is_round_trip else name

    spared = set(ours)
    for node in converted.graph.node:
        if node.name in spared:
            node.input[:] = list(map(unrounded, node.input))
    tidied = OnnxModel(converted)
    tidied.prune_graph()
    tidied.topological_sort()
    return tidied.model


def _owner_of(node: Any) -> str | None:
    """The path of the module in whose call the node was recorded."""
    for entry in node.metadata_props:
        if entry.key == _SCOPES:
            *modules, _ = ast.literal_eval(entry.value)
            return modules[-1] if modules else None
    if not node.name.startswith("/"):
        return None
    # The older exporter names a second call of "a" "a_1", and the member "0" of a container "a" "a.0".
    scopes = node.name.split("/")[1:-1]
    parts: list[str] = []
    for scope in scopes:
        own = scope.split(".")
        overlap = next((count for count in range(len(own) - 1, 0, -1) if parts[-count:] == own[:count]), 0)
        parts += own[overlap:]
    return ".".join(parts)


def _is_within(owner: str, path: str) -> bool:
    if not owner.startswith(path):
        return False
    next_part = owner.removeprefix(path).partition(".")[0]
    return next_part == "" or (next_part.startswith("_") and next_part[1:].isdigit())
