"""The table of back ends, and the choice among them."""

import functools
import os
import threading
import warnings
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from ..._checks import choice
from ..kernels.backend import Backend
from ..kernels.cpu import native
from ..kernels.cpu.backend import FFT_SIZES, NATIVE
from ..kernels.cuda.backend import CUDA
from ..kernels.triton.backend import TRITON
from ..runtime import gpus
from ..runtime.modes import can_bypass_dispatcher, needs_plain_torch
from ..runtime.torch_internals import constant_under_compile, is_fake, is_in_backward, specialized
from ..settings import Operands, Settings
from ..specs import steps
from ..specs.fused import Variant
from . import self_check

# It has no kernels: whoever is given it runs the definition.
REFERENCE = Backend("reference", why_unavailable=lambda device: None, why_unsupported=lambda work: None)
BACKENDS = {backend.name: backend for backend in (NATIVE, CUDA, TRITON, REFERENCE)}
BackendName = Literal["auto", "reference", "native", "triton", "cuda"]

_warned: set[str] = set()


_DEFAULT = choice("TORCHCEP_BACKEND", os.environ.get("TORCHCEP_BACKEND") or "auto", get_args(BackendName))


class _Request(threading.local):
    name = _DEFAULT


_request = _Request()
# By the id of each module whose last call was within `use_backend`: the back end that it named.
_last_named: dict[int, tuple[BackendName, weakref.ref[nn.Module]]] = {}


@contextmanager
def use_backend(name: BackendName) -> Iterator[None]:
    """A context in which this thread's front-ends run on one back end.

    A named back end must run the front-end's fused operation, from the waveform to the bands, or the call raises
    ``RuntimeError``. That rule does not cover stages, within a front-end or alone: those that it cannot run go to the
    device's usual kernels under ``"cuda"``, and else run as PyTorch. ``torchcep info FRONTEND`` lists them.

    When checkpointing repeats a layer's call during backward, it takes the back end of that layer's last call.

    Args:
        name: ``"auto"``; ``"native"``, the C++ kernels; ``"cuda"``, the CUDA kernel; ``"triton"``; or ``"reference"``,
            plain PyTorch.
    """
    previous, _request.name = _request.name, choice("backend", name, get_args(BackendName))
    try:
        yield
    finally:
        _request.name = previous


def requested_backend() -> str:
    return _request.name


def backend_to_restore(module: nn.Module) -> BackendName | None:
    """If this call is checkpointing's recomputation, the back end that the module's forward pass named.

    Recomputation comes after the ``with`` block has ended, or on autograd's own thread.
    """
    if torch.compiler.is_compiling():
        return None
    name, key = _request.name, id(module)
    if name != _DEFAULT:
        _last_named[key] = name, weakref.ref(module, lambda _: _last_named.pop(key, None))
    elif (named := _last_named.get(key)) is not None:
        if is_in_backward():
            return named[0]
        _last_named.pop(key, None)
    return None


def candidates(device: torch.device) -> tuple[Backend, ...]:
    """Those that ``"auto"`` tries on a device, in order, before the reference."""
    return (CUDA, TRITON) if gpus.is_gpu(device) else (NATIVE,)


def resolve(
    name: str, device: torch.device, dtype: torch.dtype, work: Any, backward: bool = False, checks: bool = True
) -> Backend:
    """The first back end that `name` allows and that can run a `Variant` or an `Operation`.

    A named one that cannot raises. ``"auto"`` ends at the reference, and warns once if a fault, a missing package or
    the FFT's size is the cause. Without `checks` nothing is launched, so the self-check is left out.
    """
    offered = candidates(device) if name == "auto" else (BACKENDS[name],)
    if dtype is torch.float32 and self_check.is_trusted(offered[0], device, work, backward):
        return offered[0]
    lacking: list[str] = []
    for backend in offered:
        is_last, reason = backend is offered[-1], why_unsupported(backend, work)
        # A front-end's size is worth a warning, since the reference is far slower. A stage's settings are not.
        is_worth_a_warning = reason is not None and is_last and isinstance(work, Variant) and device.type == "cpu"
        if dtype is not torch.float32 and backend is not REFERENCE:
            reason, is_worth_a_warning = f"it computes in float32, not {dtype}", False
        if reason is None and (reason := backend.why_unavailable(device)) is not None:
            # Any one of them would do, so the warning names all that is missing.
            lacking.append(reason)
            reason, is_worth_a_warning = ", and ".join(lacking), is_last and device.type != "meta"
        if reason is None and checks and backend.needs_self_check:
            reason, is_worth_a_warning = self_check.why_untrusted(backend, device, work, backward), True
        if reason is None:
            return backend
        if name != "auto":
            raise RuntimeError(f"The {name} back end cannot do this work: {reason}.")
        if is_worth_a_warning and reason not in _warned:
            _warned.add(reason)
            outcome = "uses its slower reference back end" if is_last else f"passes over its {backend.name} back end"
            warnings.warn(f"torchcep {outcome}: {reason}.", RuntimeWarning, stacklevel=2)
    return REFERENCE


def why_unsupported(backend: Backend, work: Any) -> str | None:
    """For a variant, an operation or a step. A tail, or a tree of steps, is supported if each of its steps is."""
    # The compiler would warn of the cache, and trace through it all the same.
    return (_first_refusal if torch.compiler.is_compiling() else _cached_refusal)(backend, work)


def _first_refusal(backend: Backend, work: Any) -> str | None:
    for each in steps.leaves(getattr(work, "step", work)):
        if (reason := backend.why_unsupported(each)) is not None:
            return reason
    return None


_cached_refusal = functools.lru_cache(maxsize=1024)(_first_refusal)


def may_launch(tensor: Tensor) -> bool:
    """False for a fake tensor, which needs no GPU, unless a compiler is using it to make a graph that will run."""
    return torch.compiler.is_compiling() or not is_fake(tensor)


def fused_backend(operands: Operands, settings: Settings) -> Backend:
    """The back end for a call of the fused operation."""
    name = _request.name
    if name == "reference":
        return REFERENCE
    if needs_plain_torch():
        if name == "auto":
            return REFERENCE
        raise RuntimeError(f"The {name} back end cannot be exported, traced or used under torch.func. Use 'auto'.")
    waveform, dtype = operands.waveform, operands.weights.dtype
    # What `resolve` would say of the usual call on a CPU, in a tenth of its time.
    is_usual = name in ("auto", "native") and waveform.is_cpu and dtype is torch.float32
    if is_usual and native.missing is None and settings.n_fft in FFT_SIZES:
        return NATIVE
    variant, checks = Variant.of(operands, settings), may_launch(waveform)
    if not torch.compiler.is_compiling():
        return resolve(name, waveform.device, dtype, variant, checks=checks)
    numbers = map(specialized, (*settings, *variant[1:-1]))
    return BACKENDS[_resolve_variant(name, waveform.device, dtype, checks, *numbers)]


@constant_under_compile
def _resolve_variant(name: str, device: torch.device, dtype: torch.dtype, checks: bool, *numbers: Any) -> str:
    """The compiler takes only plain values as constants, so the variant comes as numbers."""
    count = len(Settings._fields)
    return resolve(name, device, dtype, Variant(Settings(*numbers[:count]), *numbers[count:]), checks=checks).name


def operations_backend(values: Tensor) -> Backend:
    """The back end that is offered the work before and after the fused operation. It may still decline some."""
    name = _request.name
    if name == "reference" or values.dtype is not torch.float32 or needs_plain_torch():
        return REFERENCE
    if name == "triton":
        return TRITON
    if values.is_cpu and native.missing is None:
        return NATIVE
    return TRITON if name != "native" and gpus.is_gpu(values.device) else REFERENCE


def can_call_native(values: Tensor) -> bool:
    """Whether C++ that is no torch operator, and so has no gradient, may take these values."""
    return (
        native.missing is None
        and _request.name != "reference"
        and values.is_cpu
        and values.dtype is torch.float32
        and can_bypass_dispatcher(values)
        and not needs_plain_torch()
    )
