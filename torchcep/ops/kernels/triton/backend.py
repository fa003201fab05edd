"""The record of the Triton back end. Triton is heavy and may be absent, so the kernels are imported at first use."""

import functools
import os
import shutil
import sysconfig
from pathlib import Path
from typing import Any

import torch

from ...reference.degradation.draws import DegradeSettings
from ...runtime import gpus
from ...settings import IN_FRAMES
from ...specs import steps
from ...specs.fused import Fused
from ...specs.offsets import BoundedValues, Triangles
from ...specs.operation import Operation
from ...specs.simulation import Drawing, Mixing
from ...specs.tail import Tail
from ..backend import Backend, Work
from .memory_plan import empty_results, memory_plan

# Those with a launcher in tail.py, and Channels, which is only a place in the memory plan.
STEPS = (
    steps.Compress, steps.Standardize, steps.Rescale, steps.Filter, steps.Deltas, steps.Normalize,
    steps.SlidingNormalize, steps.OverMean, steps.Ranks, steps.Pcen, steps.RunningPower, steps.MediumPower,
    steps.WeighPower, steps.Patterns, steps.Channels,
)  # fmt: skip
# The kernel keeps a whole window in one block.
_LONGEST_WINDOW = 1024
# The kernel keeps n + 2 edges in one block of 256.
_MOST_TRIANGLES = 254
# Degrade's kernels keep all bands of a frame in one block.
_MOST_DEGRADED_BANDS = 128
_EVERY_CONDITION = DegradeSettings(1.0, (0.0, 10.0), 1.0, 1.0, (0.2, 0.8), 1.0, 1.0, 0.2)


def _why_unavailable(device: torch.device) -> str | None:
    is_interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if not (gpus.is_gpu(device) or is_interpreted):
        return f"the Triton kernels need a CUDA device (or TRITON_INTERPRET=1), and the input is on {device}"
    return None if gpus.is_installed("triton") else "Triton is not installed"


def _advice_on_failure() -> str:
    """Triton builds its launcher in C on first use, and its errors do not say what is missing."""
    has_compiler = any(map(shutil.which, (os.environ.get("CC") or "gcc", "clang")))
    has_header = Path(sysconfig.get_path("include"), "Python.h").exists()
    missing = " and ".join(["a C compiler"] * (not has_compiler) + ["Python.h"] * (not has_header))
    return f"; Triton needs {missing} at run time (on Debian, the packages gcc and python3-dev)" if missing else ""


def _why_unsupported(work: Work) -> str | None:
    if isinstance(work, Fused):
        return work.why_not_on_a_gpu()
    if isinstance(work, (steps.OverMean, steps.Ranks)) and work.window is not None:
        return "its kernel takes the whole utterance, and no sliding window"
    if isinstance(work, steps.SlidingNormalize) and (work.pooled or work.window > _LONGEST_WINDOW):
        return f"its kernel for a sliding window takes up to {_LONGEST_WINDOW} frames, and does not pool the channels"
    if isinstance(work, Triangles) and work.n_bands > _MOST_TRIANGLES:
        return f"its kernel takes up to {_MOST_TRIANGLES} filters"
    if isinstance(work, Drawing | Mixing) and work.n_bands > _MOST_DEGRADED_BANDS:
        return f"its kernels take up to {_MOST_DEGRADED_BANDS} bands"
    has_kernel = isinstance(work, (BoundedValues, Triangles, Drawing, Mixing, *STEPS))
    return None if has_kernel else f"it has no kernel for {type(work).__name__}"


def _probes(operation: Operation) -> list[Operation]:
    if isinstance(operation, Tail):
        # One step at a time: after another step, a rounding could change a rank or a recursion's choice.
        placed = memory_plan(operation.step, operation.n_in).placed
        return [Tail(each.step, each.source.size, IN_FRAMES) for each in placed]
    if isinstance(operation, Drawing):
        spectrum = operation.spectrum._replace(n_fft=62)
        return [operation._replace(settings=_EVERY_CONDITION, spectrum=spectrum)]
    if isinstance(operation, Mixing):
        return [operation._replace(tied=min(operation.tied, 2), counter=IN_FRAMES)]
    if isinstance(operation, Triangles):
        return [operation._replace(n_bins=20)]
    assert isinstance(operation, BoundedValues)
    return [BoundedValues(None if operation.high is None else 2.0)]


@functools.cache
def _launcher() -> Any:
    from . import operations

    return operations


TRITON = Backend(
    "triton",
    _why_unavailable,
    _why_unsupported,
    _launcher,
    empty_results=empty_results,
    needs_self_check=True,
    probes=_probes,
    advice_on_failure=_advice_on_failure,
)
