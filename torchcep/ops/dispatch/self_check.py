"""Each kernel that is compiled on the user's machine is compared with the reference, once on each device."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..._notices import notice
from ..kernels.backend import Backend
from ..runtime import gpus
from ..runtime.modes import on_another_thread
from ..specs.fused import Fused
from ..specs.operation import Operation, Uniform

_TOLERANCE = 1e-3
# For each kernel that has been compared: why it is not to be used, or None.
_verdicts: dict[tuple[object, ...], str | None] = {}

# The kernel's value and the reference's, by the name of each result.
Comparisons = dict[str, tuple[Any, Tensor]]


class _CompileTime:
    """Tells the user, once, why a first step is slow. With a warm cache the checks are too quick for that."""

    _QUIET_SECONDS = 4.0

    def __init__(self) -> None:
        self._seconds, self._has_told = 0.0, False

    @contextmanager
    def counted(self) -> Iterator[None]:
        if self._seconds > self._QUIET_SECONDS and not self._has_told:
            self._has_told = True
            notice("torchcep is compiling its GPU kernels, which may take half a minute. They are cached on disk.")
        started = time.monotonic()
        yield
        self._seconds += time.monotonic() - started


_compile_time = _CompileTime()


def why_untrusted(backend: Backend, device: torch.device, operation: Operation, wanted: tuple[int, ...]) -> str:
    """Empty if its kernels match the reference: in the result, or in the gradients of the `wanted` inputs."""
    if type(operation) is Fused:
        # A stream moves its framing at every call, and runs the same kernels all the while.
        settings = operation.settings
        framing = settings._replace(left_padding=settings.win_length // 2, count_offset=settings.hop_length)
        return _verdict(_compare, backend, device, operation._replace(settings=framing), wanted) or ""
    for probe in backend.probes(operation):
        if reason := _verdict(_compare, backend, device, probe, wanted and (0, *probe.learnable_tables())):
            return reason
    return ""


def _verdict(compare: Callable[..., Comparisons], backend: Backend, device: torch.device, *work: Any) -> str | None:
    key, title = (backend, device, *work), f"the {backend.name} kernels"
    if key in _verdicts:
        return _verdicts[key]
    if gpus.is_capturing(device):
        return f"{title} cannot be checked during graph capture; run the same step once before it"
    try:
        # Checkpointing, autocast, fake tensors and torch's other modes belong to a thread, so another is free of them.
        with _compile_time.counted():
            wrong = on_another_thread(lambda: _first_disagreement(compare(backend, device, *work)))
    except Exception as error:  # The compilers and the driver raise many kinds.
        reason = f"{title} failed on {device} ({type(error).__name__}: {error}){backend.advice_on_failure()}"
        if not _is_out_of_memory(error):
            _verdicts[key] = reason
        return reason
    _verdicts[key] = wrong and f"{title} disagree with the reference on {device}, in the {wrong}"
    return _verdicts[key]


def _is_out_of_memory(error: Exception) -> bool:
    """Triton and cuFFT have no exception class for it, so their messages are searched."""
    words = str(error).lower()
    return isinstance(error, torch.OutOfMemoryError) or "out of memory" in words or "alloc_failed" in words


def _first_disagreement(comparisons: Comparisons) -> str | None:
    for name, (found, truth) in comparisons.items():
        if not (found.cpu() - truth).abs().max() <= _TOLERANCE * truth.abs().max():
            return name
    return None


def _seeded_uniform() -> Uniform:
    # A generator of its own leaves the user's random sequence alone.
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")


def _exact(tensor: Tensor) -> Tensor:
    return tensor.double().requires_grad_() if tensor.is_floating_point() else tensor


def _compare(backend: Backend, device: torch.device, operation: Any, wanted: tuple[int, ...]) -> Comparisons:
    uniform, name = _seeded_uniform(), type(getattr(operation, "step", operation)).__name__
    inputs = [
        each if each is None or each.dtype is not torch.float64 else each.float() for each in operation.example(uniform)
    ]
    moved = [None if each is None else each.to(device) for each in inputs]
    exact: list[Any] = [None if each is None else _exact(each) for each in inputs]
    # The fused operation's backward needs nothing from its forward.
    result, extra = (
        (None, None) if wanted and type(operation) is Fused else backend.launcher().forward(operation, moved)
    )
    truth, true_extra = operation.reference(*exact)
    if not wanted:
        extras = {} if true_extra is None else {f"extra of {name}": (extra, true_extra)}
        return {f"result of {name}": (result, truth), **extras}
    grad = uniform(*truth.shape)
    found = backend.backward(operation, moved, extra, grad.to(device), wanted)
    expected = torch.autograd.grad(truth, [exact[place] for place in wanted], grad.double(), materialize_grads=True)
    return {
        f"gradient {place} of {name}": pair
        for place, pair in zip(wanted, zip(found, expected, strict=True), strict=True)
    }
