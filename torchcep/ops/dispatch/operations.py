"""Runs an `Operation`: on a back end's kernels, as one operator of torch, or else as its reference."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.backend import Backend
from ..runtime.modes import is_plain_gradient, is_unobserved, needs_gradient
from ..runtime.torch_internals import constant_under_compile, is_batch_of_gradients, is_fake
from ..settings import NO_LENGTHS, FrameCounter
from ..specs.operation import Operation
from ..specs.serialization import deserialize, serialize
from ..specs.steps import Step
from ..specs.tail import Tail
from .backends import BACKENDS, REFERENCE, may_launch, operations_backend, requested_backend, resolve, why_unsupported
from .self_check import is_trusted


def run(operation: Operation, *inputs: Tensor | None) -> tuple[Tensor, Any]:
    """The result and the extra."""
    backend = operations_backend(inputs[0])  # type: ignore[arg-type]
    return run_on(backend if why_unsupported(backend, operation) is None else REFERENCE, operation, inputs)


def run_on(backend: Backend, operation: Operation, inputs: tuple[Any, ...]) -> tuple[Tensor, Any]:
    """For a caller that has made sure that the back end supports the operation."""
    if backend is REFERENCE:
        return operation.reference(*inputs)
    first, is_named = inputs[0], requested_backend() == backend.name
    if not is_unobserved(*inputs):
        text = serialize(operation, may_hold_symbols=torch.compiler.is_compiling() or is_fake(first))
        if not _text_passes_check(text, backend.name, is_named, first.device, False, may_launch(first)):
            return operation.reference(*inputs)
        return torch.ops.torchcep.operation(text, backend.name, _with_placeholder(inputs))
    if not _passes_check(operation, backend, is_named, first.device, False, True):
        return operation.reference(*inputs)
    if needs_gradient(*inputs):
        return _Direct.apply(operation, backend, *_with_placeholder(inputs))
    return backend.operations().forward(operation, _with_placeholder(inputs) if backend.needs_self_check else inputs)


class PreparedTail:
    """A tail for many eager calls, on values that their caller has no further use for.

    Its `tables` must be dense float32 tensors that keep their shapes. Only the first call checks those.
    """

    def __init__(
        self, backend: Backend, step: Step, tables: list[Tensor], counter: FrameCounter, time_major: bool
    ) -> None:
        self.tables, self._backend, self._step = tables, backend, step
        self._counter, self._time_major = counter, time_major
        # By whether there are lengths.
        self._checked: dict[bool, Tail] = {}

    def __call__(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        backend, inputs = self._backend, (values, lengths, *self.tables)
        is_direct = type(lengths) in (Tensor, type(None)) and not needs_gradient(*inputs)
        tail = self._checked.get(lengths is not None) if is_direct else None
        if tail is not None and not backend.needs_self_check:
            return backend.operations().forward(tail, inputs, has_checked_tables=True)[0]
        if tail is not None and is_trusted(backend, values.device, tail, False):
            return backend.operations().forward(tail, _with_placeholder(inputs), has_checked_tables=True)[0]
        counter = NO_LENGTHS if lengths is None else self._counter
        tail = Tail(self._step, values.shape[1], counter, self._time_major, may_overwrite=is_direct)
        result, _ = run_on(backend, tail, inputs)
        if is_direct:
            self._checked[lengths is not None] = tail
        return result


def _with_placeholder(inputs: Sequence[Any]) -> list[Tensor]:
    """Neither an operator nor a Triton kernel takes None, so absent lengths become a tensor that is never read."""
    first = inputs[0]
    return [first.new_empty(first.shape[0], dtype=torch.int64) if each is None else each for each in inputs]


class _Direct(torch.autograd.Function):
    """The operator's work without torch's dispatcher, which takes longer than the kernels on a GPU."""

    @staticmethod
    def forward(ctx: Any, operation: Operation, backend: Backend, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        result, extra = _with_extra(*backend.operations().forward(operation, inputs))
        _keep_for_backward(ctx, operation, backend, inputs, extra)
        return result, extra

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: Tensor | None) -> tuple[Tensor | None, ...]:
        return None, None, *_gradients(ctx, grad, ctx.needs_input_grad[2:])


def _with_extra(result: Tensor, extra: Tensor | None) -> tuple[Tensor, Tensor]:
    return result, result.new_empty(0) if extra is None else extra


def _passes_check(
    operation: Operation, backend: Backend, is_named: bool, device: torch.device, backward: bool, checks: bool
) -> bool:
    """Whether the back end is installed and has passed its self-check. If not, one that `is_named` raises."""
    if not backend.needs_self_check or is_trusted(backend, device, operation, backward):
        return True
    return resolve(backend.name if is_named else "auto", device, torch.float32, operation, backward, checks) is backend


@constant_under_compile
def _text_passes_check(
    text: str, name: str, is_named: bool, device: torch.device, backward: bool, checks: bool
) -> bool:
    return _passes_check(deserialize(text), BACKENDS[name], is_named, device, backward, checks)


def _launcher(text: str, name: str, device: torch.device, backward: bool) -> Any:
    # A graph that was recorded on fake tensors has not had the self-check yet.
    _text_passes_check(text, name, True, device, backward, True)
    return BACKENDS[name].operations()


def _forward(text: str, backend: str, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
    return _with_extra(*_launcher(text, backend, inputs[0].device, False).forward(deserialize(text), inputs))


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


def _keep_for_backward(
    ctx: Any, operation: Operation, backend: Backend, inputs: Sequence[Tensor], extra: Tensor
) -> None:
    ctx.constants = operation, backend, requested_backend() == backend.name
    ctx.save_for_backward(*inputs, extra)
    ctx.mark_non_differentiable(extra)
    # Otherwise torch fills a gradient of zeros for the extra, which costs a launch.
    ctx.set_materialize_grads(False)


def _remember(ctx: Any, inputs: tuple[str, str, list[Tensor]], output: tuple[Tensor, Tensor]) -> None:
    text, backend, tensors = inputs
    _keep_for_backward(ctx, deserialize(text), BACKENDS[backend], tensors, output[1])


def _differentiate(ctx: Any, grad: Tensor | None, _: Tensor | None) -> tuple[None, None, list[Tensor | None]]:
    return None, None, _gradients(ctx, grad, ctx.needs_input_grad[2])


def _gradients(ctx: Any, grad: Tensor | None, needed: Sequence[bool]) -> list[Tensor | None]:
    """One for each input."""
    (*inputs, extra), (operation, backend, is_named) = ctx.saved_tensors, ctx.constants
    if grad is None:
        return [None] * len(inputs)
    wanted = [place for place, is_needed in enumerate(needed) if is_needed]
    tables = operation.learnable_tables() if wanted != [0] else []
    # The reference gives what the kernels cannot: second derivatives, batched gradients, and those of fixed tables.
    suits_kernels = not (torch.is_grad_enabled() or is_batch_of_gradients(grad)) and set(wanted) <= {0, *tables}
    if suits_kernels and _passes_check(operation, backend, is_named, grad.device, True, may_launch(inputs[0])):
        if is_plain_gradient(grad) and is_unobserved(*inputs):
            first, joined = backend.operations().backward(operation, inputs, extra, grad, bool(tables))
        else:
            text = serialize(operation, may_hold_symbols=False)
            first, joined = torch.ops.torchcep.operation_backward(text, backend.name, inputs, extra, grad, bool(tables))
        parts = joined.split([inputs[place].numel() for place in tables]) if tables else []
        found = {0: first, **{place: part.view_as(inputs[place]) for place, part in zip(tables, parts, strict=True)}}
    else:
        found = _reference_gradients(operation, inputs, grad, wanted)
    return [found[place] if is_needed else None for place, is_needed in enumerate(needed)]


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
