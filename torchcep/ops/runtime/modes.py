"""What torch is doing around a call: compiling, exporting, tracing, transforming, or nothing."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import torch
from torch import Tensor

from .torch_internals import (
    constant_under_compile,
    is_dispatch_mode_active,
    is_exporting,
    is_forward_mode_active,
    is_function_transform_active,
    is_tracing,
)

Result = TypeVar("Result")
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def needs_plain_torch() -> bool:
    """Whether a graph for use elsewhere, or a transform that the kernels have no rule for, is under way."""
    if torch.compiler.is_compiling():
        return is_exporting()
    return is_function_transform_active() or is_forward_mode_active() or is_tracing()


def is_recording_for_elsewhere() -> bool:
    """Whether the graph will leave torch: it may then hold only plain real operators, and no branch on a length."""
    return is_exporting() or (not torch.compiler.is_compiling() and is_tracing())


def is_recording_graph() -> bool:
    return torch.compiler.is_compiling() or is_tracing()


def can_bypass_dispatcher(signal: Tensor, *others: Tensor | None) -> bool:
    """Whether no autograd, compiler or mode must see the call. The dispatcher is slower than a second of audio."""
    if torch.compiler.is_compiling() or type(signal) not in _PLAIN_TYPES or is_dispatch_mode_active():
        return False
    records_gradients = torch.is_grad_enabled()
    for other in others:
        if other is not None and (type(other) not in _PLAIN_TYPES or (records_gradients and other.requires_grad)):
            return False
    return not (records_gradients and signal.requires_grad)


def has_values(tensor: Tensor) -> bool:
    """Whether Python may branch on its values: no graph is being recorded, and it is not meta, fake or batched."""
    if is_recording_graph() or type(tensor) is not Tensor or tensor.is_meta:
        return False
    return not is_function_transform_active() or torch.func.debug_unwrap(tensor) is tensor


@constant_under_compile
def outside_any_mode(work: Callable[..., Result], *arguments: Any) -> Result:
    """Runs `work` where the tensors that it makes are ordinary ones, fit to be kept after the call.

    Fake tensors, ``torch.func``, tracing and inference mode all belong to a thread, so another thread is free of them.
    """
    if not (torch.compiler.is_compiling() or needs_plain_torch() or is_dispatch_mode_active()):
        with torch.inference_mode(False):
            return work(*arguments)
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work, *arguments).result()


def mutate_outside_graph(change: Callable[..., None], *arguments: Any) -> None:
    """Makes a lasting change to a module during a call, which no compiler or tracer may record."""
    run = torch.compiler.disable(outside_any_mode) if torch.compiler.is_dynamo_compiling() else outside_any_mode
    run(change, *arguments)
