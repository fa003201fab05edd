"""The record of the CUDA back end, which has the fused operation alone."""

import functools
from typing import Any

import torch

from ...runtime import gpus
from ...specs.fused import Fused
from ..backend import Backend, Work
from .source import TILINGS


def _why_unavailable(device: torch.device) -> str | None:
    if not (gpus.is_gpu(device) and gpus.is_nvidia()):
        return f"the CUDA kernels need an NVIDIA GPU, and the input is on {device}"
    missing = "the package cuda-bindings is not installed (torchcep's extra 'cuda' brings it)"
    return None if gpus.is_installed("cuda.bindings") else missing


def _why_unsupported(work: Work) -> str | None:
    if not isinstance(work, Fused):
        return "it has only the fused operation"
    if (n_fft := work.settings.n_fft) not in TILINGS:
        return f"n_fft={n_fft} is none of the CUDA kernels' sizes, {', '.join(map(str, TILINGS))}"
    return work.why_not_on_a_gpu()


@functools.cache
def _launcher() -> Any:
    from . import fused

    return fused


CUDA = Backend("cuda", _why_unavailable, _why_unsupported, _launcher, needs_self_check=True)
