"""Turning a module into an ONNX graph, and running that in ONNX Runtime."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim

from .._checks import whole_number
from .._version import __version__
from ..core.base import BaseFrontEnd
from ..stages.inputs import flat_lengths
from .onnx_functions import wrap_in_function
from .quantization import nodes_to_exclude

# The oldest that torch's exporter writes by itself.
OLDEST_OPSET = 18


class _WithFrameCounts(nn.Module):
    def __init__(self, module: Any) -> None:
        super().__init__()
        self.module = module

    def forward(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        lengths = flat_lengths(lengths, waveform, 1, "samples")
        return self.module(waveform, lengths), self.module.output_lengths(lengths)


def graph_of_clips(module: nn.Module, frontend: BaseFrontEnd, outputs: list[str], opset: int) -> Any:
    """For the front-end, or a module around it that is called in the same way and has ``output_lengths`` too."""
    samples = (16 * frontend.output_hop_length + 2 * frontend.n_fft) * frontend.input_rate // frontend.sample_rate
    inputs = {"waveform": torch.zeros(2, samples), "lengths": torch.tensor([samples, samples])}
    return graph_of(
        _WithFrameCounts(module), inputs, [{0: Dim.DYNAMIC, 1: Dim.DYNAMIC}, {0: Dim.DYNAMIC}], outputs, opset
    )


def graph_of(module: nn.Module, inputs: dict[str, Tensor], shapes: list[Any], outputs: list[str], opset: int) -> Any:
    import onnx

    whole_number("opset", opset, OLDEST_OPSET, onnx.defs.onnx_opset_version())
    with _quietly():
        try:
            program = torch.export.export(module.eval(), tuple(inputs.values()), dynamic_shapes=tuple(shapes))
            converted: Any = torch.onnx.export(
                program, input_names=list(inputs), output_names=outputs, opset_version=opset, verbose=False
            )
        except RuntimeError as error:
            raise ValueError(f"This front-end cannot be exported: {error}") from error
    model = converted.model_proto
    ours = set(nodes_to_exclude(model, module))
    _remove_notes(model.graph)
    # A runtime refuses a newer version than its own, even if the file uses nothing of it.
    model.ir_version = onnx.helper.find_min_ir_version_for(model.opset_import, ignore_unknown=True)
    wrap_in_function(model, ours)
    return model


def _remove_notes(graph: Any) -> None:
    """Older versions of the format lack them. And a stack trace names files of this machine."""
    for each in (graph, *graph.node, *graph.input, *graph.output, *graph.value_info, *graph.initializer):
        del each.metadata_props[:]
    for attribute in (attribute for node in graph.node for attribute in node.attribute if attribute.HasField("g")):
        _remove_notes(attribute.g)


def serialized(model: Any, facts: Mapping[str, object]) -> bytes:
    """With these facts, and our version, as its metadata."""
    import onnx

    onnx.helper.set_model_props(model, {name: str(value) for name, value in {"torchcep": __version__, **facts}.items()})
    return model.SerializeToString()


def in_onnx_runtime(contents: bytes) -> Callable[..., list[Tensor]]:
    import onnxruntime

    try:
        session = onnxruntime.InferenceSession(contents, providers=["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's errors have no other base.
        raise ValueError(f"ONNX Runtime refuses the graph, so nothing was written: {error}") from error

    def run(*inputs: Tensor) -> list[Tensor]:
        feed = {declared.name: given.numpy() for declared, given in zip(session.get_inputs(), inputs, strict=True)}
        return list(map(torch.from_numpy, session.run(None, feed)))

    return run


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporter warns of its own insides, such as operators of packages that are not installed."""
    loggers = [logging.getLogger(name) for name in ("torch.onnx", "onnxscript", "onnx_ir")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def timing_facts(frontend: BaseFrontEnd, stride: int = 1) -> dict[str, Any]:
    """For a graph's metadata, at the rate of the audio that it takes. The hop may then have a fraction."""
    hop_length = stride * frontend.output_hop_length * frontend.input_rate / frontend.sample_rate
    return {
        "sample_rate": frontend.input_rate,
        "hop_length": int(hop_length) if hop_length.is_integer() else hop_length,
    }
