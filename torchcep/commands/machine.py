"""What `info` prints."""

import platform

import torch

from .._version import __version__
from ..core.inspection import plan_of
from ..frontends import MFCC
from ..ops import safety
from ..ops.backends import requested_backend
from ..ops.cpu import native


def _native_status() -> str:
    if native.missing:
        return f"not available: {native.missing}"
    threads = f"threads: {torch.get_num_threads()}" if native.kernel.has_threads() else "one thread (no OpenMP runtime)"
    return f"available, using {native.instruction_set()} (of {', '.join(native.INSTRUCTION_SETS)}), {threads}"


def describe_machine() -> None:
    print(
        f"torchcep {__version__}, torch {torch.__version__}, Python {platform.python_version()}, {platform.machine()}"
    )
    print(f"back end asked for: {requested_backend()}")
    print(f"cpu: served by {'reference' if native.missing else 'native'}")
    print(f"native: {_native_status()}")
    if not torch.cuda.is_available():
        print("triton: not available: there is no CUDA device")
    for index in range(torch.cuda.device_count()):
        reason = safety.why_unusable(torch.device("cuda", index), plan_of(MFCC()).settings, 23, 13)
        verdict = f"reference, because {reason}" if reason else "triton, which agrees with the reference"
        print(f"cuda:{index} ({torch.cuda.get_device_name(index)}): served by {verdict}")
    print("reference: available on every device; also serves float64, export, and other FFT sizes")
