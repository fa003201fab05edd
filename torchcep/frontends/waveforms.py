"""Checks of the audio that a front-end is given."""

import torch
from torch import Tensor

_FLOAT_TYPES = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
_MOST_CHANNELS = 8
_FEWEST_SAMPLES = 100


def float_samples(waveform: Tensor, device: torch.device) -> Tensor:
    """The waveform as floats, once it is known to be ``(..., samples)`` on `device`."""
    if not isinstance(waveform, Tensor):
        raise TypeError(f"waveform must be a tensor, not {type(waveform).__name__}. Use torch.as_tensor(waveform).")
    if waveform.device != device:
        raise RuntimeError(f"waveform is on {waveform.device} and the front-end on {device}. Move one with .to().")
    if waveform.ndim == 0:
        raise ValueError("waveform must have shape (..., samples), but it is a single number.")
    if waveform.ndim > 1 and not torch.compiler.is_compiling() and not torch._C._is_tracing():
        shape = waveform.shape
        if 0 < shape[-1] <= _MOST_CHANNELS and shape[-2] >= _FEWEST_SAMPLES:
            raise ValueError(
                f"waveform has shape {tuple(shape)}, which looks like (samples, channels). "
                "The layout is (..., samples): transpose it, or mix it down with .mean(-1)."
            )
    if waveform.dtype in _FLOAT_TYPES:
        return waveform
    if waveform.dtype is not torch.int16:
        raise TypeError(f"waveform has dtype {waveform.dtype}. It must be floating point, or int16.")
    return waveform.float() / 32768
