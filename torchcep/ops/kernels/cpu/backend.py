"""The record of the native back end."""

import torch

from ...._checks import MAX_FFT
from ...specs import steps
from ...specs.fused import Fused
from ...specs.offsets import BoundedValues, Triangles
from ...specs.signals import OverlapAdd, Resampling, SpectralDistances, Stft
from ...specs.simulation import Mixing
from ..backend import Backend, Work
from . import graph, native, operations


def has_fft_of(size: int) -> bool:
    """Whether it has no prime factor above 7. It then divides 210 ** 16, if it is within the limit."""
    return 2 <= size <= MAX_FFT and 210**16 % size == 0


def _why_unavailable(device: torch.device) -> str | None:
    return native.missing if device.type == "cpu" else f"the C++ kernel runs on the CPU, and the input is on {device}"


def _why_unsupported(work: Work) -> str | None:
    if isinstance(work, (Fused, Stft, OverlapAdd)):
        n_fft = work.settings.n_fft
        return None if has_fft_of(n_fft) else f"n_fft={n_fft} is not a product of 2, 3, 5 and 7"
    if isinstance(work, (steps.OverMean, steps.Ranks)) and work.window is not None:
        return "its kernel takes the whole utterance, and no sliding window"
    if isinstance(work, steps.SlidingNormalize) and work.pooled:
        return "its kernel for a sliding window does not pool the channels"
    operations = BoundedValues, Triangles, Mixing, Resampling, SpectralDistances
    has_kernel = isinstance(work, operations) or type(work).__name__ in graph.STEP_KINDS
    return None if has_kernel else f"it has no kernel for {type(work).__name__}"


NATIVE = Backend("native", _why_unavailable, _why_unsupported, lambda: operations)
