"""Writing a front-end as an ONNX file, once ONNX Runtime has shown that the graph is right."""

from typing import Any

import torch
from torch import Tensor
from torch.export import Dim

from .._files.paths import StrPath, write_bytes
from ..core.base import BaseFrontEnd
from ..core.inspection import require_standard_layout
from ..core.step import StreamingStep
from .checking import difference_from_eager, for_inference, probe_batch, run_in_steps
from .onnx_graphs import OLDEST_OPSET, graph_of, graph_of_clips, in_onnx_runtime, serialized, timing_facts


def to_onnx(
    frontend: BaseFrontEnd | StreamingStep, path: StrPath, *, audio: Tensor | None = None, opset: int = OLDEST_OPSET
) -> float:
    """Exports a front-end in eval mode and in float32, checks the graph in ONNX Runtime, and only then writes it.

    The graph takes any batch. That of a front-end takes ``waveform`` and ``lengths``, of any length, and gives
    ``features`` and ``frames``. That of a step takes ``chunk``, ``lengths``, ``counters`` and ``memory``, and gives
    ``features``, ``valid``, ``next_counters`` and ``next_memory``. It needs the ``export`` extra.

    Args:
        frontend: A front-end that does not have another tool's layout, or a `StreamingStep`. It is not changed.
        path: The file, which is written whole or not at all.
        audio: One clip, ``(samples,)``, at the front-end's rate, to check on. By default it is 4 s of swelling noise.
        opset: The version of ONNX's operators, from 18, the default, up. The file gets the oldest IR version for it.

    Returns:
        The largest difference from the front-end itself.

    Raises:
        ValueError: If the front-end cannot be exported, or if a feature differs by more than 1e-3 plus 1e-4 of its
            own peak. Where ranks can swap at near ties, one frame in twenty may.
    """
    # Without the extra, this fails before any work is done.
    import onnxruntime  # noqa: F401

    if not isinstance(frontend, BaseFrontEnd | StreamingStep):
        raise TypeError(
            f"to_onnx takes a front-end or a StreamingStep, not {type(frontend).__name__}. "
            "Export a whole model with torch.onnx.export, or a run with torchcep export RUN --whole."
        )
    layer = frontend.frontend if isinstance(frontend, StreamingStep) else frontend
    layer = for_inference(require_standard_layout(layer, "to_onnx", may_pad=True))
    waveform, lengths = probe_batch(layer, audio)
    facts = timing_facts(layer)
    if isinstance(frontend, StreamingStep):
        step = StreamingStep(layer, frontend.frames)
        contents = serialized(_graph_of_step(step, opset), {**facts, "delay": step.delay})
        features, frames = run_in_steps(step, in_onnx_runtime(contents), waveform, lengths)
    else:
        contents = serialized(graph_of_clips(layer, layer, ["features", "frames"], opset), facts)
        features, frames = in_onnx_runtime(contents)(waveform, lengths)
    difference = difference_from_eager(layer, waveform, lengths, features, frames, "The graph")
    write_bytes(path, contents)
    return difference


def _graph_of_step(step: StreamingStep, opset: int) -> Any:
    counters, memory = step.initial_state(2)
    chunk, lengths = torch.zeros(2, step.chunk_length), torch.full((2,), step.chunk_length)
    inputs = {"chunk": chunk, "lengths": lengths, "counters": counters, "memory": memory}
    return graph_of(step, inputs, [{0: Dim.DYNAMIC}] * 4, ["features", "valid", "next_counters", "next_memory"], opset)
