"""Checks of the audio that a front-end is given."""

import torch
from torch import Tensor

from ..ops.modes import is_recording_graph

_FLOAT_TYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
_MOST_CHANNELS = 8
_FEWEST_SAMPLES = 100


def float_samples(waveform: Tensor) -> Tensor:
    """The waveform as floats, once it is known to be a tensor of samples."""
    if not isinstance(waveform, Tensor):
        raise TypeError(f"waveform must be a tensor, not {type(waveform).__name__}. Use torch.as_tensor(waveform).")
    if waveform.ndim == 0:
        raise ValueError("waveform must have shape (..., samples), but it is a single number.")
    if waveform.dtype in _FLOAT_TYPES:
        return waveform
    if waveform.dtype is not torch.int16:
        raise TypeError(f"waveform has dtype {waveform.dtype}. It must be floating point, or int16.")
    return waveform.float() / 32768


def check_layout(waveform: Tensor, remedy: str = "") -> None:
    """Refuses what audio readers return, ``(samples, channels)``. For where nothing else tells the layout."""
    if waveform.ndim > 1 and not is_recording_graph():
        shape = waveform.shape
        if 0 < shape[-1] <= _MOST_CHANNELS and shape[-2] >= _FEWEST_SAMPLES:
            raise ValueError(
                f"waveform has shape {tuple(shape)}, which looks like (samples, channels). "
                f"The layout is (..., samples): transpose it, or mix it down with .mean(-1). {remedy}".strip()
            )
