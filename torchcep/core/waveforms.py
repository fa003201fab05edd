"""Checks of the audio that a front-end is given."""

import math

import torch
from torch import Tensor

from ..ops.runtime.modes import is_recording_for_elsewhere, is_recording_graph
from ..ops.settings import as_floats

_SAMPLE_TYPES = (torch.float32, torch.int16, torch.float64, torch.float16, torch.bfloat16)
_MOST_CHANNELS = 8
_FEWEST_SAMPLES = 100
_PAD_THE_CLIPS = (
    "Pad the clips to one length, with torch.nn.utils.rnn.pad_sequence(clips, batch_first=True), and pass each "
    "clip's own samples as lengths."
)


def float_samples(waveform: Tensor) -> Tensor:
    return as_floats(checked_samples(waveform))


def checked_samples(waveform: Tensor) -> Tensor:
    """The waveform, once it is known to be a tensor of floats or of int16."""
    if not isinstance(waveform, Tensor):
        holds_clips = isinstance(waveform, list | tuple) and any(hasattr(clip, "__len__") for clip in waveform[:1])
        remedy = _PAD_THE_CLIPS if holds_clips else "Use torch.as_tensor(waveform)."
        raise TypeError(f"waveform must be a tensor, not {type(waveform).__name__}. {remedy}")
    if waveform.ndim == 0:
        raise ValueError("waveform must have shape (..., samples), but it is a single number.")
    if waveform.dtype not in _SAMPLE_TYPES:
        raise TypeError(f"waveform has dtype {waveform.dtype}. It must be floating point, or int16.")
    return waveform


def check_layout(waveform: Tensor, remedy: str = "") -> None:
    """Refuses what audio readers return, ``(samples, channels)``. For where nothing else tells the layout."""
    if waveform.ndim > 1 and not is_recording_graph():
        shape = waveform.shape
        if 0 < shape[-1] <= _MOST_CHANNELS and shape[-2] >= _FEWEST_SAMPLES:
            raise ValueError(
                f"waveform has shape {tuple(shape)}, which looks like (samples, channels). "
                f"The layout is (..., samples): transpose it, or mix it down with .mean(-1). {remedy}".strip()
            )


def flattened(signal: Tensor) -> Tensor:
    """``(..., samples)`` as ``(batch, samples)``."""
    if (ndim := signal.ndim) <= 2:
        return signal if ndim == 2 else signal.unsqueeze(0)
    return signal.reshape(math.prod(signal.shape[:-1]), signal.shape[-1])


def refuse_export_of_stream() -> None:
    if is_recording_for_elsewhere():
        raise RuntimeError(
            "A stream keeps its state in Python, so an exported or traced graph would repeat one chunk's work. "
            "Export torchcep.export.StreamingStep(frontend), whose state is tensors."
        )
