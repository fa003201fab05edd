"""The table of back ends, and the choice among them."""

import functools
import os
import threading
import warnings
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from ..._checks import choice
from ..kernels.backend import Backend
from ..kernels.cpu import native
from ..kernels.cpu.backend import NATIVE
from ..kernels.cuda.backend import CUDA
from ..kernels.triton.backend import TRITON
from ..runtime import gpus
from ..runtime.modes import is_plain_eager, needs_gradient, needs_plain_torch
from ..runtime.torch_internals import is_any_autocast_enabled, is_fake, is_in_backward, is_tracing
from ..specs import steps
from ..specs.fused import Fused
from ..specs.operation import Operation
from .self_check import why_untrusted

# It has no kernels: whoever is given it runs the definition.
REFERENCE = Backend("reference", why_unavailable=lambda device: None, why_unsupported=lambda work: None)
BACKENDS = {backend.name: backend for backend in (NATIVE, CUDA, TRITON, REFERENCE)}
BackendName = Literal["auto", "reference", "native", "triton", "cuda"]

_warned: set[str] = set()
_chosen: dict[tuple[object, ...], Backend] = {}
_MOST_CHOICES = 4096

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


def backend_of_first_pass(module: nn.Module) -> AbstractContextManager[None]:
    """If this call is checkpointing's recomputation, the context of the back end that the module's first pass named.

    Recomputation comes after the ``with`` block has ended, or on autograd's own thread.
    """
    if not torch.compiler.is_compiling():
        name, key = _request.name, id(module)
        if name != _DEFAULT:
            _last_named[key] = name, weakref.ref(module, lambda _: _last_named.pop(key, None))
        elif (named := _last_named.get(key)) is not None and is_in_backward():
            return use_backend(named[0])
        else:
            _last_named.pop(key, None)
    return nullcontext()


def is_ordinary_call() -> bool:
    """Whether no graph is recorded, autocast is off, and no back end has been named. A call then needs no context."""
    if torch.compiler.is_compiling() or is_tracing():
        return False
    return _request.name == _DEFAULT and not (_last_named or is_any_autocast_enabled())


def candidates(device: torch.device) -> tuple[Backend, ...]:
    """Those that ``"auto"`` tries on a device, in order, before the reference."""
    return (CUDA, TRITON) if gpus.is_gpu(device) else (NATIVE,)


def choose(
    name: str,
    operation: Operation,
    device: torch.device,
    dtype: torch.dtype = torch.float32,
    wanted: tuple[int, ...] = (),
    may_check: bool = True,
) -> Backend:
    """The first back end that `name` allows and that can run the operation, or give the `wanted` inputs' gradients.

    A named back end raises if it cannot run the fused operation, or if its kernels fail. Otherwise the reference comes
    last, with one warning if the cause is a fault, a missing package or the FFT's size. Unless it `may_check`, nothing
    is launched.
    """
    # Named tuples of two kinds are equal if their fields are.
    key = name, type(operation), operation, device, dtype, wanted
    if (known := _chosen.get(key)) is not None:
        return known
    chosen, is_fused, faults = REFERENCE, type(operation) is Fused, list[str]()
    offered = candidates(device) if name == "auto" or (name == "cuda" and not is_fused) else (BACKENDS[name],)
    for backend in offered:
        is_last = backend is offered[-1]
        if dtype is not torch.float32 and backend is not REFERENCE:
            reason, is_fault, is_worth_a_warning = f"it computes in float32, not {dtype}", False, False
        elif reason := why_unsupported(backend, operation) or "":
            is_fault, is_worth_a_warning = False, is_fused and is_last and device.type == "cpu"
        elif reason := backend.why_unavailable(device) or "":
            # Any one of the missing packages would do, so the warning names them all.
            reason, is_fault = ", and ".join([*faults, reason]), True
            is_worth_a_warning = is_last and device.type != "meta" and name != "native"
        elif may_check and backend.needs_self_check and (reason := why_untrusted(backend, device, operation, wanted)):
            is_fault = is_worth_a_warning = True
        else:
            chosen = backend
            break
        if name == backend.name and (is_fused or (is_fault and backend.needs_self_check)):
            raise RuntimeError(f"The {name} back end cannot do this work: {reason}.")
        faults += [reason] * is_fault
        if is_worth_a_warning and reason not in _warned:
            _warned.add(reason)
            outcome = "uses its slower reference back end" if is_last else f"passes over its {backend.name} back end"
            warnings.warn(f"torchcep {outcome}: {reason}.", RuntimeWarning, stacklevel=2)
    # A fault may pass, as when memory was short.
    if may_check and not faults:
        if len(_chosen) >= _MOST_CHOICES:
            _chosen.clear()
        _chosen[key] = chosen
    return chosen


def why_unsupported(backend: Backend, work: Any) -> str | None:
    """For an operation or a step. A tail, or a tree of steps, is supported if each of its steps is."""
    # The compiler would warn of the cache, and trace through it all the same.
    return (_first_refusal if torch.compiler.is_compiling() else _cached_refusal)(backend, work)


def _first_refusal(backend: Backend, work: Any) -> str | None:
    for each in steps.leaves(getattr(work, "step", work)):
        if (reason := backend.why_unsupported(each)) is not None:
            return reason
    return None


_cached_refusal = functools.lru_cache(maxsize=1024, typed=True)(_first_refusal)


def may_launch(tensor: Tensor) -> bool:
    """False for a fake tensor, which needs no GPU, unless a compiler is using it to make a graph that will run."""
    return torch.compiler.is_compiling() or not is_fake(tensor)


def operations_backend(values: Tensor) -> Backend:
    """The back end that `choose` tries for stages on these values. Its kernels decide how they are grouped."""
    name = _request.name
    if name == "reference" or values.dtype is not torch.float32 or needs_plain_torch():
        return REFERENCE
    if name == "triton":
        return TRITON
    if values.is_cpu and native.missing is None:
        return NATIVE
    return TRITON if name != "native" and gpus.is_gpu(values.device) else REFERENCE


def can_call_native(values: Tensor, *others: Tensor) -> bool:
    """Whether C++ that is no torch operator, and so has no gradient, may take these values."""
    return (
        native.missing is None
        and _request.name != "reference"
        and values.is_cpu
        and values.dtype is torch.float32
        and is_plain_eager((values, *others))
        and not needs_gradient(values, *others)
    )
