"""Runs an `Operation` on the back end that `choose` gives, with its gradients.

An eager call goes straight to the kernels, since torch's dispatcher takes longer than a short clip does. A compiler, a
dispatch mode or a tensor subclass sees the call as the operator ``torchcep::operation``.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.backend import Backend
from ..runtime.modes import is_plain_eager, needs_gradient, needs_plain_torch
from ..runtime.torch_internals import constant_under_compile, is_batch_of_gradients, is_fake
from ..settings import Operands, Settings, as_floats, replaced
from ..specs.fused import Fused
from ..specs.operation import Operation
from ..specs.serialization import deserialize, serialize
from .backends import BACKENDS, NATIVE, REFERENCE, choose, may_launch, operations_backend, requested_backend


def run(operation: Operation, *inputs: Any) -> tuple[Tensor, Any]:
    """The result and the extra."""
    # A waveform may be half or int16. The window then gives the type of the arithmetic.
    name, dtype = requested_backend(), inputs[2 if type(operation) is Fused else 0].dtype
    if not is_plain_eager(inputs):
        return _run_observed(name, operation, inputs, dtype)
    if (backend := choose(name, operation, inputs[0].device, dtype)) is REFERENCE:
        return operation.reference(*inputs)
    if needs_gradient(*inputs):
        return _Direct.apply(backend, operation, *inputs)
    return backend.launcher().forward(operation, inputs)


def fused(operands: Operands, settings: Settings) -> Tensor:
    if operands.waveform.dtype is torch.int16 and operations_backend(operands.window) is not NATIVE:
        # Only the C++ reads int16 in place.
        operands = replaced(operands, waveform=as_floats(operands.waveform))
    return run(Fused.of(operands, settings), *operands)[0]


def fused_backend(operands: Operands, settings: Settings) -> Backend:
    """The back end on which `fused` would run."""
    if needs_plain_torch():
        return REFERENCE
    return choose(requested_backend(), Fused.of(operands, settings), operands.waveform.device, operands.window.dtype)


class _Direct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, backend: Backend, operation: Operation, *inputs: Any) -> tuple[Tensor, Any]:
        result, extra = backend.launcher().forward(operation, inputs)
        _keep_for_backward(ctx, operation, inputs, extra)
        return result, extra

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, None, *_gradients(ctx, grad, ctx.needs_input_grad[2:])


def _keep_for_backward(ctx: Any, operation: Operation, inputs: Sequence[Tensor | None], extra: Tensor | None) -> None:
    ctx.constants = operation, requested_backend()
    ctx.save_for_backward(*inputs, extra)
    if extra is not None:
        ctx.mark_non_differentiable(extra)
    # Otherwise torch fills a gradient of zeros for the extra, which costs a launch.
    ctx.set_materialize_grads(False)


def _gradients(ctx: Any, grad: Tensor | None, needed: Sequence[bool]) -> list[Tensor | None]:
    """One for each input."""
    (*inputs, extra), (operation, name) = ctx.saved_tensors, ctx.constants
    wanted, backend = tuple(place for place, is_needed in enumerate(needed) if is_needed), REFERENCE
    if grad is None:
        return [None] * len(inputs)
    # The reference gives what the kernels cannot: second derivatives, batched gradients, and those of fixed tables.
    is_learnable = wanted == (0,) or {0, *operation.learnable_tables()}.issuperset(wanted)
    if is_learnable and not (torch.is_grad_enabled() or is_batch_of_gradients(grad)):
        backend = choose(name, operation, grad.device, torch.float32, wanted, may_launch(inputs[0]))
    if backend is REFERENCE:
        found = _reference_gradients(operation, inputs, grad, wanted)
    elif is_plain_eager([grad, *inputs]):
        found = backend.backward(operation, inputs, extra, grad, wanted)
    else:
        text = serialize(operation, may_hold_symbols=False)
        found = torch.ops.torchcep.operation_backward(text, backend.name, *_packed(inputs), extra, grad, wanted)
    remaining = iter(found)
    return [next(remaining) if is_needed else None for is_needed in needed]


def _reference_gradients(operation: Operation, inputs: list[Any], grad: Tensor, wanted: Sequence[int]) -> Sequence[Any]:
    twice = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views keep apart inputs that are one tensor, or that were computed from one another.
        inputs = [each.view_as(each) if place in wanted else each for place, each in enumerate(inputs)]
        result, _ = operation.reference(*inputs)
    return torch.autograd.grad(result, [inputs[place] for place in wanted], grad, create_graph=twice, allow_unused=True)


def _run_observed(name: str, operation: Operation, inputs: Sequence[Any], dtype: torch.dtype) -> tuple[Tensor, Any]:
    if needs_plain_torch():
        if type(operation) is Fused and name not in ("auto", "reference"):
            raise RuntimeError(f"The {name} back end cannot be exported, traced or used under torch.func. Use 'auto'.")
        return operation.reference(*inputs)
    first = inputs[0]
    text = serialize(operation, may_hold_symbols=torch.compiler.is_compiling() or is_fake(first))
    if (backend := _chosen_name(name, text, first.device, dtype, may_launch(first))) == REFERENCE.name:
        return operation.reference(*inputs)
    return torch.ops.torchcep.operation(text, backend, *_packed(inputs))


@constant_under_compile
def _chosen_name(name: str, text: str, device: torch.device, dtype: torch.dtype, may_check: bool) -> str:
    return choose(name, deserialize(text), device, dtype, (), may_check).name


def _packed(inputs: Sequence[Tensor | None]) -> tuple[list[Tensor], list[bool]]:
    """An operator's list of tensors cannot hold None, so a second list says which inputs are present."""
    return [each for each in inputs if each is not None], [each is not None for each in inputs]


def _unpacked(values: Sequence[Any], present: Sequence[bool]) -> list[Any]:
    remaining = iter(values)
    return [next(remaining) if is_present else None for is_present in present]


def _checked_backend(name: str, text: str, device: torch.device, wanted: Sequence[int] = ()) -> Backend:
    """A graph that was recorded on fake tensors has not had the self-check yet."""
    return choose(name, deserialize(text), device, torch.float32, tuple(wanted))


def _forward(text: str, name: str, tensors: list[Tensor], present: list[bool]) -> tuple[Tensor, Tensor]:
    backend = _checked_backend(name, text, tensors[0].device)
    result, extra = backend.launcher().forward(deserialize(text), _unpacked(tensors, present))
    return result, result.new_empty(0) if extra is None else extra


def _forward_shapes(text: str, name: str, tensors: list[Tensor], present: list[bool]) -> tuple[Tensor, Tensor]:
    operation = deserialize(text)
    return (REFERENCE if type(operation) is Fused else BACKENDS[name]).empty_results(operation, tensors[0])


def _backward(
    text: str, name: str, tensors: list[Tensor], present: list[bool], extra: Tensor, grad: Tensor, wanted: list[int]
) -> list[Tensor]:
    backend = _checked_backend(name, text, grad.device, wanted)
    found = backend.backward(operation := deserialize(text), _unpacked(tensors, present), extra, grad, wanted)
    if type(operation) is Fused or len(operation.learnable_tables()) < 2:
        return found
    # The tables' gradients may be parts of one tensor, and an operator's results must not share memory.
    return [each.clone() if place else each for place, each in zip(wanted, found, strict=True)]


def _backward_shapes(
    text: str, name: str, tensors: list[Tensor], present: list[bool], extra: Tensor, grad: Tensor, wanted: list[int]
) -> list[Tensor]:
    inputs = _unpacked(tensors, present)
    return [grad.new_empty(inputs[place].shape) for place in wanted]


def _remember(ctx: Any, inputs: tuple[str, str, list[Tensor], list[bool]], output: tuple[Tensor, Tensor]) -> None:
    text, _, tensors, ctx.present = inputs
    _keep_for_backward(ctx, deserialize(text), _unpacked(tensors, ctx.present), output[1])


def _differentiate(ctx: Any, grad: Tensor | None, _: Tensor | None) -> tuple[None, None, list[Tensor | None], None]:
    found = _gradients(ctx, grad, _unpacked(ctx.needs_input_grad[2], ctx.present))
    return None, None, [each for each, is_present in zip(found, ctx.present, strict=True) if is_present], None


_ARGUMENTS = "str text, str backend, Tensor[] inputs, bool[] present"
torch.library.define("torchcep::operation", f"({_ARGUMENTS}) -> (Tensor, Tensor)")
torch.library.impl("torchcep::operation", ("cpu", "cuda"), _forward)
torch.library.register_fake("torchcep::operation", _forward_shapes)
torch.library.register_autograd("torchcep::operation", _differentiate, setup_context=_remember)
torch.library.define(
    "torchcep::operation_backward", f"({_ARGUMENTS}, Tensor? extra, Tensor grad, int[] wanted) -> Tensor[]"
)
torch.library.impl("torchcep::operation_backward", ("cpu", "cuda"), _backward)
torch.library.register_fake("torchcep::operation_backward", _backward_shapes)
