"""The record of the native back end."""

import torch

from ...._checks import MAX_FFT
from ...specs import steps
from ...specs.fused import Fused
from ...specs.offsets import BoundedValues, Triangles
from ...specs.simulation import Mixing
from ..backend import Backend, Work
from . import fused, graph, native, operations

FFT_SIZES = frozenset(
    size
    for size in (2**twos * 3**threes * 5**fives for twos in range(1, 17) for threes in range(10) for fives in range(7))
    if size <= MAX_FFT
)


def _why_unavailable(device: torch.device) -> str | None:
    return native.missing if device.type == "cpu" else f"the C++ kernel runs on the CPU, and the input is on {device}"


def _why_unsupported(work: Work) -> str | None:
    if isinstance(work, Fused):
        if (n_fft := work.settings.n_fft) not in FFT_SIZES:
            return f"n_fft={n_fft} is not an even number up to {MAX_FFT} with factors 2, 3 and 5 only"
        return None
    if isinstance(work, (steps.OverMean, steps.Ranks)) and work.window is not None:
        return "its kernel takes the whole utterance, and no sliding window"
    if isinstance(work, steps.SlidingNormalize) and work.pooled:
        return "its kernel for a sliding window does not pool the channels"
    has_kernel = isinstance(work, (BoundedValues, Triangles, Mixing)) or type(work).__name__ in graph.STEP_KINDS
    return None if has_kernel else f"it has no kernel for {type(work).__name__}"


NATIVE = Backend(
    "native",
    _why_unavailable,
    _why_unsupported,
    fused=lambda: fused,
    operations=lambda: operations,
    prepare=lambda operation: (fused if type(operation) is Fused else operations).prepared(operation),
)
