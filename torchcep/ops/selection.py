"""Which back end serves a call of the fused operation."""

import warnings
from typing import Any

import torch

from . import gpus, safety
from .backends import requested_backend
from .cpu import native
from .cuda.source import TILINGS
from .modes import needs_plain_torch
from .safety import Variant
from .settings import Operands, Settings
from .torch_internals import constant_under_compile, is_fake, specialized

_warned: set[str] = set()


def warn_once(what_happens: str, reason: str) -> None:
    if reason not in _warned:
        _warned.add(reason)
        warnings.warn(f"torchcep {what_happens}: {reason}.", RuntimeWarning, stacklevel=3)


def may_launch(tensor: torch.Tensor) -> bool:
    """Fake tensors need no GPU, so nothing is checked for them, unless a compiler is making a graph that will run."""
    return torch.compiler.is_compiling() or not is_fake(tensor)


def why_unavailable(backend: str, device: torch.device, settings: Settings) -> str | None:
    """What can be told without running anything."""
    if backend == "native":
        return native.why_unusable(device, settings)
    if backend == "triton":
        return gpus.why_no_triton(device)
    if settings.n_fft not in TILINGS:
        return f"n_fft={settings.n_fft} is none of the CUDA kernels' sizes, {', '.join(map(str, TILINGS))}"
    return gpus.why_no_cuda(device)


def resolve(name: str, device: torch.device, dtype: torch.dtype, variant: Variant, checks: bool = True) -> str:
    """The first back end that `name` allows and that passes its check. Only ``"auto"`` may end at the reference."""
    on_cpu = device.type == "cpu" and not gpus.is_gpu(device)
    for backend in (name,) if name != "auto" else ("native",) if on_cpu else ("cuda", "triton"):
        reason: str | None
        if dtype is not torch.float32:
            reason, is_expected = f"it computes in float32, not {dtype}", True
        elif reason := why_unavailable(backend, device, variant.settings):
            is_expected = backend == "cuda" or device.type == "meta" or (on_cpu and reason != native.missing)
        elif backend != "native" and checks:
            reason, is_expected = safety.why_fused_is_untrusted(backend, device, variant), False
        if reason is None:
            return backend
        if name != "auto":
            raise RuntimeError(f"The {name} back end cannot do this work: {reason}.")
        if not is_expected:
            warn_once(
                "passes over its cuda back end" if backend == "cuda" else "uses its slower reference back end", reason
            )
    return "reference"


@constant_under_compile
def _resolve_numbers(name: str, device: torch.device, dtype: torch.dtype, checks: bool, *numbers: Any) -> str:
    """The compiler takes only plain values as constants."""
    count = len(Settings._fields)
    return resolve(name, device, dtype, Variant(Settings(*numbers[:count]), *numbers[count:]), checks)


def choose_backend(operands: Operands, settings: Settings) -> str:
    name = requested_backend()
    if name == "reference":
        return name
    if needs_plain_torch():
        if name == "auto":
            return "reference"
        raise RuntimeError(f"The {name} back end cannot be exported, traced or used under torch.func. Use 'auto'.")
    waveform, dtype = operands.waveform, operands.weights.dtype
    usual = name in ("auto", "native") and waveform.is_cpu and dtype is torch.float32
    if usual and native.missing is None and settings.n_fft in native.FFT_SIZES:
        return "native"
    numbers: tuple[Any, ...] = (*settings, *Variant.of(operands, settings)[1:-1])
    if torch.compiler.is_compiling():
        numbers = tuple(map(specialized, numbers))
    return _resolve_numbers(name, waveform.device, dtype, may_launch(waveform), *numbers)
