"""What torch is doing around a call: compiling, exporting, tracing, transforming, or nothing."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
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
_PLAIN_TYPES = frozenset({Tensor, torch.nn.Parameter, type(None)})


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


def is_plain_eager(tensors: Iterable[Tensor | None]) -> bool:
    """Whether no compiler, tracer, transform, dispatch mode or tensor subclass must see an operation on them."""
    if torch.compiler.is_compiling() or is_dispatch_mode_active() or is_function_transform_active():
        return False
    return not (is_forward_mode_active() or is_tracing()) and _PLAIN_TYPES.issuperset(map(type, tensors))


def needs_gradient(*tensors: Tensor | None) -> bool:
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor is not None and tensor.requires_grad:
                return True
    return False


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
    return on_another_thread(work, *arguments)


def on_another_thread(work: Callable[..., Result], *arguments: Any) -> Result:
    """A ``ThreadPoolExecutor`` would refuse once the main thread has returned, though a server's others go on."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(work(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=run)
    thread.start()
    thread.join()
    return outcome.result()


def mutate_outside_graph(change: Callable[..., None], *arguments: Any) -> None:
    """Makes a lasting change to a module during a call, which no compiler or tracer may record."""
    run = torch.compiler.disable(outside_any_mode) if torch.compiler.is_dynamo_compiling() else outside_any_mode
    run(change, *arguments)
