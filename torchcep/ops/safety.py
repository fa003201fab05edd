"""The safety net: each compiled variant is checked against the reference, once on each device, before it is trusted."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import gpus, reference
from .operation import Operation, Uniform
from .settings import KERNEL_GRADIENTS, ROOT, Operands, Settings

_TOLERANCE = 1e-3
_TITLES = {"triton": "the Triton kernels", "cuda": "the CUDA kernels"}
_verdicts: dict[tuple[object, ...], str | None] = {}

# What was found, and the truth, by the name of each result.
Comparisons = dict[str, tuple[Tensor, Tensor]]


class Variant(NamedTuple):
    """All that chooses among the binaries of the fused operation. With no gradient `wanted`, it is the forward pass."""

    settings: Settings
    n_bands: int
    n_features: int
    sample_type: torch.dtype
    has_lengths: bool
    wanted: tuple[bool, ...] = ()

    @classmethod
    def of(cls, operands: Operands, settings: Settings, wanted: tuple[bool, ...] = ()) -> "Variant":
        n_features = 0 if operands.matrix is None else operands.matrix.shape[0]
        sizes = operands.weights.shape[0], n_features
        return cls(settings, *sizes, operands.waveform.dtype, operands.lengths is not None, wanted)


def fused_launcher(backend: str) -> Any:
    """Imported late, because Triton and CUDA's bindings are heavy and may be absent."""
    if backend == "cuda":
        from .cuda import fused as in_cuda

        return in_cuda
    from .triton import fused as in_triton

    return in_triton


def operation_launcher() -> Any:
    from .triton import operations

    return operations


def why_fused_is_untrusted(backend: str, device: torch.device, variant: Variant) -> str | None:
    # A stream moves its framing at every call; the kernels are the same.
    settings = variant.settings
    settings = settings._replace(left_padding=settings.win_length // 2, count_offset=settings.hop_length)
    variant = variant._replace(settings=settings)
    return _verdict(backend, device, variant, lambda: compare_fused(backend, device, variant))


def why_operation_is_untrusted(operation: Operation, device: torch.device, backward: bool) -> str | None:
    for probe in operation.probes():
        key = repr(probe), backward
        if reason := _verdict("triton", device, key, lambda probe=probe: compare_operation(probe, device, backward)):  # type: ignore[misc]
            return reason
    return None


def _verdict(backend: str, device: torch.device, what: object, compare: Callable[[], Comparisons]) -> str | None:
    key, title = (backend, device, what), _TITLES[backend]
    if key in _verdicts:
        return _verdicts[key]
    if gpus.is_capturing(device):
        return f"{title} cannot be checked during graph capture; run the same step once before it"
    try:
        # Checkpointing, autocast, fake tensors and torch's other modes belong to a thread, so another is free of them.
        with ThreadPoolExecutor(1) as pool:
            wrong = pool.submit(lambda: _first_disagreement(compare())).result()
    except Exception as error:  # The compilers and the driver raise many kinds.
        reason = f"{title} failed on {device} ({type(error).__name__}: {error})"
        if not _is_out_of_memory(error):
            _verdicts[key] = reason
        return reason
    _verdicts[key] = wrong and f"{title} disagree with the reference on {device}, in the {wrong}"
    return _verdicts[key]


def _is_out_of_memory(error: Exception) -> bool:
    """Triton and cuFFT say so only in words."""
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


def compare_fused(backend: str, device: torch.device, variant: Variant) -> Comparisons:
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
        return {"features": (fused_launcher(backend).forward(moved, settings), reference.fused(exact, settings))}
    grad = uniform(*operands.output_shape(settings))
    gradients = fused_launcher(backend).backward(moved, settings, grad.to(device), list(variant.wanted))
    found = {
        name: each for name, each, wanted in zip(KERNEL_GRADIENTS, gradients, variant.wanted, strict=True) if wanted
    }
    expected = reference.gradients(exact, settings, grad.double(), list(found))
    return {f"{name} gradient": (found[name], expected[name]) for name in found}


def compare_operation(operation: Operation, device: torch.device, backward: bool) -> Comparisons:
    uniform, name = _seeded_uniform(), type(getattr(operation, "tree", operation)).__name__
    inputs = [tensor.float() if tensor.is_floating_point() else tensor for tensor in operation.example(uniform)]
    moved, exact = [tensor.to(device) for tensor in inputs], [_exact(tensor) for tensor in inputs]
    (result, extra), (truth, true_extra) = operation_launcher().forward(operation, moved), operation.reference(*exact)
    if not backward:
        extras = {} if true_extra is None else {f"extra of {name}": (extra, true_extra)}
        return {f"result of {name}": (result, truth), **extras}
    grad = uniform(*truth.shape)
    first, tables = operation_launcher().backward(operation, moved, extra, grad.to(device), True)
    places = operation.learnable_tables()
    expected = torch.autograd.grad(truth, [exact[place] for place in (0, *places)], grad.double())
    found = first, *tables.split([inputs[place].numel() for place in places] or [0])
    return {f"gradient {index} of {name}": pair for index, pair in enumerate(zip(found, expected, strict=False))}
