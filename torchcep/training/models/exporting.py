"""A whole recogniser as one ONNX file."""

import json

import torch
from torch import Tensor

from ..._files.paths import StrPath, write_bytes
from ...export.checking import probe_batch
from ...export.onnx_graphs import graph_of_clips, in_onnx_runtime, serialized, timing_facts
from .recognizer import Recognizer

# Of a probability. Swapped ranks, and roundings in quiet bands, reach the scores too.
_TOLERANCE = 0.02


def write_onnx(recognizer: Recognizer, path: StrPath, audio: Tensor | None, opset: int) -> float:
    """Writes it only if ONNX Runtime agrees with PyTorch. Returns the largest difference of a probability."""
    if recognizer.settings.type != "conv":
        raise ValueError("An HMM decodes in a loop, which does not export. Leave out --whole for its front-end alone.")
    frontend, vocabulary = recognizer.requires_grad_(False).frontend, recognizer.vocabulary
    waveform, lengths = probe_batch(frontend, audio)
    is_ctc = vocabulary.kind != "labels"
    facts = {
        **timing_facts(frontend, recognizer.settings.subsampling if is_ctc else 1),
        "units": vocabulary.kind,
        "labels": json.dumps(recognizer.labels),
    }
    contents = serialized(graph_of_clips(recognizer, frontend, ["scores", "frames"], opset), facts)
    (scores, frames), expected = in_onnx_runtime(contents)(waveform, lengths), recognizer(waveform, lengths)
    has_shapes = scores.shape == expected.shape and torch.equal(frames, recognizer.output_lengths(lengths))
    difference = float((scores.exp() - expected.exp()).abs().max()) if has_shapes else 1.0
    if not difference <= _TOLERANCE:
        raise ValueError(
            f"The graph's probabilities differ from the recogniser's by {difference:.2g}, so nothing was written. "
            "Export the front-end alone, without --whole, to see whether it is the cause."
        )
    write_bytes(path, contents)
    return difference
