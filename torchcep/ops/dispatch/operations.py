"""Runs an `Operation`: on a back end's kernels, as one operator of torch, or else as its reference."""

from typing import Any

import torch
from torch import Tensor

from ..kernels.backend import Backend
from ..runtime.modes import can_bypass_dispatcher
from ..runtime.torch_internals import constant_under_compile, is_batch_of_gradients, is_fake
from ..specs.operation import Operation
from ..specs.serialization import deserialize, serialize
from .backends import BACKENDS, REFERENCE, may_launch, operations_backend, requested_backend, resolve, why_unsupported


def run(operation: Operation, *inputs: Tensor | None) -> tuple[Tensor, Any]:
    """The result and the extra."""
    backend = operations_backend(inputs[0])  # type: ignore[arg-type]
    return run_on(backend if why_unsupported(backend, operation) is None else REFERENCE, operation, inputs)


def run_on(backend: Backend, operation: Operation, inputs: tuple[Any, ...]) -> tuple[Tensor, Any]:
    """For a caller that has made sure that the back end supports the operation."""
    if backend is REFERENCE:
        return operation.reference(*inputs)
    is_direct = can_bypass_dispatcher(*inputs)
    if is_direct and not backend.needs_self_check:
        return backend.operations().forward(operation, inputs)
    first = inputs[0]
    text = serialize(operation, may_hold_symbols=torch.compiler.is_compiling() or is_fake(first))
    is_named = requested_backend() == backend.name
    if not _passes_check(text, backend.name, is_named, first.device, False, may_launch(first)):
        return operation.reference(*inputs)
    # An operator's inputs cannot be None, so absent lengths get a placeholder.
    tensors = [first.new_empty(first.shape[0], dtype=torch.int64) if each is None else each for each in inputs]
    return (_forward if is_direct else torch.ops.torchcep.operation)(text, backend.name, tensors)


@constant_under_compile
def _passes_check(text: str, name: str, is_named: bool, device: torch.device, backward: bool, checks: bool) -> bool:
    """Whether the back end is installed and has passed its self-check. If not, one that `is_named` raises."""
    if not BACKENDS[name].needs_self_check:
        return True
    return (
        resolve(name if is_named else "auto", device, torch.float32, deserialize(text), backward, checks).name == name
    )


def _launcher(text: str, name: str, device: torch.device, backward: bool) -> Any:
    # A graph that was recorded on fake tensors has not had the self-check yet.
    _passes_check(text, name, True, device, backward, True)
    return BACKENDS[name].operations()


def _forward(text: str, backend: str, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
    result, extra = _launcher(text, backend, inputs[0].device, False).forward(deserialize(text), inputs)
    return result, result.new_empty(0) if extra is None else extra


def _forward_shapes(text: str, backend: str, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
    return BACKENDS[backend].empty_results(deserialize(text), inputs[0])


def _backward(
    text: str, backend: str, inputs: list[Tensor], extra: Tensor, grad: Tensor, wants_tables: bool
) -> tuple[Tensor, ...]:
    launcher = _launcher(text, backend, inputs[0].device, True)
    return launcher.backward(deserialize(text), inputs, extra, grad, wants_tables)


def _backward_shapes(
    text: str, backend: str, inputs: list[Tensor], extra: Tensor, grad: Tensor, wants_tables: bool
) -> tuple[Tensor, Tensor]:
    size = sum(inputs[place].numel() for place in deserialize(text).learnable_tables())
    return grad.new_empty(inputs[0].shape), grad.new_empty(size if wants_tables else 0)


def _remember(ctx: Any, inputs: tuple[str, str, list[Tensor]], output: tuple[Tensor, Tensor]) -> None:
    ctx.text, ctx.backend, tensors = inputs
    ctx.is_named = requested_backend() == ctx.backend
    ctx.save_for_backward(*tensors, output[1])
    ctx.mark_non_differentiable(output[1])
    # Otherwise torch fills a gradient of zeros for the extra, which costs a launch.
    ctx.set_materialize_grads(False)


def _differentiate(ctx: Any, grad: Tensor | None, _: Tensor | None) -> tuple[None, None, list[Tensor | None]]:
    (*inputs, extra), operation = ctx.saved_tensors, deserialize(ctx.text)
    if grad is None:
        return None, None, [None] * len(inputs)
    wanted = [place for place, needed in enumerate(ctx.needs_input_grad[2]) if needed]
    tables = operation.learnable_tables()
    # The reference gives what the kernels cannot: second derivatives, batched gradients, and those of fixed tables.
    suits_kernels = not (torch.is_grad_enabled() or is_batch_of_gradients(grad)) and set(wanted) <= {0, *tables}
    if suits_kernels and _passes_check(ctx.text, ctx.backend, ctx.is_named, grad.device, True, may_launch(inputs[0])):
        first, joined = torch.ops.torchcep.operation_backward(ctx.text, ctx.backend, inputs, extra, grad, wanted != [0])
        parts = joined.split([inputs[place].numel() for place in tables]) if wanted != [0] else []
        found = {0: first, **{place: part.view_as(inputs[place]) for place, part in zip(tables, parts, strict=False)}}
    else:
        found = _reference_gradients(operation, inputs, grad, wanted)
    return None, None, [found[place] if place in wanted else None for place in range(len(inputs))]


def _reference_gradients(operation: Operation, inputs: list[Tensor], grad: Tensor, wanted: list[int]) -> dict[int, Any]:
    twice = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep apart inputs that are one tensor, or that were computed from one another.
        inputs = [tensor.view_as(tensor) for tensor in inputs]
        result, _ = operation.reference(*inputs)
    leaves = [inputs[place] for place in wanted]
    return dict(
        zip(wanted, torch.autograd.grad(result, leaves, grad, create_graph=twice, allow_unused=True), strict=True)
    )


torch.library.define("torchcep::operation", "(str text, str backend, Tensor[] inputs) -> (Tensor, Tensor)")
torch.library.impl("torchcep::operation", ("cpu", "cuda"), _forward)
torch.library.register_fake("torchcep::operation", _forward_shapes)
torch.library.register_autograd("torchcep::operation", _differentiate, setup_context=_remember)
torch.library.define(
    "torchcep::operation_backward",
    "(str text, str backend, Tensor[] inputs, Tensor extra, Tensor grad, bool wants_tables) -> (Tensor, Tensor)",
)
torch.library.impl("torchcep::operation_backward", ("cpu", "cuda"), _backward)
torch.library.register_fake("torchcep::operation_backward", _backward_shapes)
