"""Each kernel that is compiled on the user's machine is compared with the reference, once on each device."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..._notices import notice
from ..kernels.backend import Backend
from ..reference import fused as reference
from ..runtime import gpus
from ..runtime.modes import on_another_thread
from ..settings import KERNEL_GRADIENTS, ROOT, Operands
from ..specs.fused import Variant
from ..specs.operation import Operation, Uniform

_TOLERANCE = 1e-3
# For each kernel that has been compared: why it is not to be used, or None.
_verdicts: dict[tuple[object, ...], str | None] = {}
# The work whose kernels all matched the reference. This spares every later call all other checks.
_trusted: set[tuple[object, ...]] = set()
_MOST_TRUSTED = 1024

# The kernel's value and the reference's, by the name of each result.
Comparisons = dict[str, tuple[Tensor, Tensor]]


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


def is_trusted(backend: Backend, device: torch.device, work: Any, backward: bool) -> bool:
    return (backend, device, work, backward) in _trusted


def why_untrusted(backend: Backend, device: torch.device, work: Any, backward: bool) -> str | None:
    """`work` is a `Variant`, which itself says what gradients it wants, or an `Operation`."""
    if is_trusted(backend, device, work, backward):
        return None
    if isinstance(work, Variant):
        # A stream moves its framing at every call, and runs the same kernels all the while.
        settings = work.settings
        framing = settings._replace(left_padding=settings.win_length // 2, count_offset=settings.hop_length)
        reason = _verdict(_compare_fused, backend, device, work._replace(settings=framing))
    else:
        reasons = (_verdict(_compare_operation, backend, device, probe, backward) for probe in backend.probes(work))
        reason = next(filter(None, reasons), None)
    if reason is None:
        if len(_trusted) >= _MOST_TRUSTED:
            _trusted.clear()
        _trusted.add((backend, device, work, backward))
    return reason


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


def _compare_fused(backend: Backend, device: torch.device, variant: Variant) -> Comparisons:
    settings, n_bands, uniform = variant.settings, variant.n_bands, _seeded_uniform()
    samples = settings.win_length + 2 * settings.hop_length
    first = (uniform(n_bands) * settings.n_bins).long()
    operands = Operands(
        waveform=(uniform(2, samples) - 0.5).to(variant.sample_type),
        lengths=torch.tensor([samples, samples - settings.hop_length]) if variant.has_lengths else None,
        window=uniform(settings.win_length) + 0.5,
        weights=uniform(n_bands, settings.n_bins) + 0.5,
        spans=torch.stack([first - 4, first + 5], 1).clamp(0, settings.n_bins),
        exponents=uniform(n_bands) / 2 + 0.01 if settings.compression >= ROOT else None,
        matrix=uniform(variant.n_features, n_bands) if variant.n_features else None,
    )
    moved, exact = operands.map(lambda tensor: tensor.to(device)), operands.map(_exact)
    if not variant.wanted:
        return {"features": (backend.fused().forward(moved, settings), reference.fused(exact, settings))}
    grad = uniform(*operands.output_shape(settings))
    gradients = backend.fused().backward(moved, settings, grad.to(device), list(variant.wanted))
    found = {
        name: each for name, each, wanted in zip(KERNEL_GRADIENTS, gradients, variant.wanted, strict=True) if wanted
    }
    expected = reference.gradients(exact, settings, grad.double(), list(found))
    return {f"{name} gradient": (found[name], expected[name]) for name in found}


def _compare_operation(backend: Backend, device: torch.device, operation: Operation, backward: bool) -> Comparisons:
    uniform, name = _seeded_uniform(), type(getattr(operation, "step", operation)).__name__
    inputs = [tensor.float() if tensor.is_floating_point() else tensor for tensor in operation.example(uniform)]
    moved, exact = [tensor.to(device) for tensor in inputs], [_exact(tensor) for tensor in inputs]
    (result, extra), (truth, true_extra) = backend.operations().forward(operation, moved), operation.reference(*exact)
    if not backward:
        extras = {} if true_extra is None else {f"extra of {name}": (extra, true_extra)}
        return {f"result of {name}": (result, truth), **extras}
    grad = uniform(*truth.shape)
    first, tables = backend.operations().backward(operation, moved, extra, grad.to(device), True)
    places = operation.learnable_tables()
    leaves = [exact[place] for place in (0, *places)]
    expected = torch.autograd.grad(truth, leaves, grad.double(), materialize_grads=True)
    found = first, *tables.split([inputs[place].numel() for place in places] or [0])
    pairs = ((each.view(truth.shape), truth) for each, truth in zip(found, expected, strict=False))
    return {f"gradient {index} of {name}": pair for index, pair in enumerate(pairs)}
