"""Writing a front-end as an ONNX file, once ONNX Runtime has shown that the graph is right."""

import copy
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.export import Dim

from .._files.paths import StrPath, atomic_path
from .._version import __version__
from ..core.base import BaseFrontEnd
from ..core.inspection import require_standard_layout
from ..core.probes import probe_signal
from ..core.step import StreamingStep
from ..core.waveforms import float_samples
from ..stages.inputs import flat_lengths
from .checking import difference_from_eager, run_in_steps

_PROBE_FRAMES = 400


class _WithFrameCounts(nn.Module):
    def __init__(self, frontend: BaseFrontEnd) -> None:
        super().__init__()
        self.frontend = frontend

    def forward(self, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        lengths = flat_lengths(lengths, waveform, 1, "samples")
        return self.frontend(waveform, lengths), self.frontend.output_lengths(lengths)


def to_onnx(frontend: BaseFrontEnd | StreamingStep, path: StrPath, *, audio: Tensor | None = None) -> float:
    """Exports a front-end in eval mode and in float32, checks the graph in ONNX Runtime, and only then writes it.

    The graph takes any batch. That of a front-end takes ``waveform`` and ``lengths``, of any length, and gives
    ``features`` and ``frames``. That of a step takes ``chunk``, ``lengths``, ``counters`` and ``memory``, and gives
    ``features``, ``valid``, ``next_counters`` and ``next_memory``. It needs the ``export`` extra.

    Args:
        frontend: A front-end that does not have another tool's layout, or a `StreamingStep`. It is not changed.
        path: The file, which is written whole or not at all.
        audio: One clip, ``(samples,)``, at the front-end's rate, to check on. By default it is 4 s of swelling noise.

    Returns:
        The largest difference from the front-end itself.

    Raises:
        ValueError: If the front-end cannot be exported, or if a feature differs by more than 1e-3 plus 1e-4 of its
            own peak. Where ranks can swap at near ties, one frame in twenty may.
    """
    import onnx
    import onnxruntime

    step = frontend if isinstance(frontend, StreamingStep) else None
    layer = _for_inference(frontend if step is None else step.frontend)
    waveform, lengths = _batch_of(layer, audio)
    step = step and StreamingStep(layer, step.frames)
    model = _graph_of_whole_clips(layer) if step is None else _graph_of_step(step)
    facts = {"torchcep": __version__, "sample_rate": layer.sample_rate, "hop_length": layer.output_hop_length}
    facts |= {} if step is None else {"delay": step.delay}
    onnx.helper.set_model_props(model, {name: str(value) for name, value in facts.items()})

    contents = model.SerializeToString()
    try:
        session = onnxruntime.InferenceSession(contents, providers=["CPUExecutionProvider"])
    except Exception as error:  # ONNX Runtime's errors have no other base.
        raise ValueError(f"ONNX Runtime refuses the graph, so nothing was written: {error}") from error

    def run(*inputs: Tensor) -> list[Tensor]:
        feed = {declared.name: given.numpy() for declared, given in zip(session.get_inputs(), inputs, strict=True)}
        return list(map(torch.from_numpy, session.run(None, feed)))

    features, frames = run(waveform, lengths) if step is None else run_in_steps(step, run, waveform, lengths)
    difference = difference_from_eager(layer, waveform, lengths, features, frames)
    with atomic_path(path) as temporary:
        temporary.write_bytes(contents)
    return difference


def _for_inference(frontend: Any) -> BaseFrontEnd:
    if not isinstance(frontend, BaseFrontEnd):
        raise TypeError(
            f"to_onnx takes a front-end or a StreamingStep, not {type(frontend).__name__}. "
            "Export a whole model with torch.onnx.export."
        )
    layer = copy.deepcopy(require_standard_layout(frontend, "to_onnx", may_pad=True)).to("cpu", torch.float32)
    layer.output_dtype = None
    return layer.eval().requires_grad_(False)


def _batch_of(frontend: BaseFrontEnd, audio: Tensor | None) -> tuple[Tensor, Tensor]:
    """The clip, a part of it, and nothing: other sizes than those that the exporter sees."""
    clip = probe_signal(frontend, _PROBE_FRAMES, with_silence=False)[0] if audio is None else float_samples(audio)
    if clip.ndim != 1 or frontend.output_lengths(len(clip)) == 0 or not clip.isfinite().all():
        raise ValueError(f"audio must be one finite clip, long enough for a frame; its shape is {tuple(clip.shape)}.")
    return clip.detach().cpu().float().repeat(3, 1), torch.tensor([len(clip), 2 * len(clip) // 3, 0])


def _graph_of_whole_clips(frontend: BaseFrontEnd) -> Any:
    samples = 4 * frontend.output_hop_length + 2 * frontend.n_fft
    return _exported(
        _WithFrameCounts(frontend),
        {"waveform": torch.zeros(2, samples), "lengths": torch.tensor([samples, samples])},
        ["features", "frames"],
        [{0: Dim.DYNAMIC, 1: Dim.DYNAMIC}, {0: Dim.DYNAMIC}],
    )


def _graph_of_step(step: StreamingStep) -> Any:
    counters, memory = step.initial_state(2)
    chunk, lengths = torch.zeros(2, step.chunk_length), torch.full((2,), step.chunk_length)
    inputs = {"chunk": chunk, "lengths": lengths, "counters": counters, "memory": memory}
    return _exported(step, inputs, ["features", "valid", "next_counters", "next_memory"], [{0: Dim.DYNAMIC}] * 4)


def _exported(module: nn.Module, inputs: dict[str, Tensor], outputs: list[str], shapes: list[Any]) -> Any:
    with _quietly():
        try:
            program = torch.export.export(module.eval(), tuple(inputs.values()), dynamic_shapes=tuple(shapes))
            converted: Any = torch.onnx.export(program, input_names=list(inputs), output_names=outputs, verbose=False)
        except RuntimeError as error:
            raise ValueError(f"This front-end cannot be exported: {error}") from error
    model = converted.model_proto
    # A stack trace names files of this machine, and takes more room than the node does.
    for node in model.graph.node:
        del node.metadata_props[:]
    return model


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
