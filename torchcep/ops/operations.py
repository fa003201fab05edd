"""Runs an `Operation`: on the C++ or the Triton kernels, as one operator of torch, or else as its reference."""

import ast
import functools
from typing import Any, get_args

import torch
from torch import Tensor

from . import gpus, safety, steps
from .backends import operations_backend, requested_backend
from .cpu_operations import launching
from .degradation.band_response import Spectrum
from .degradation.simulation import Shares, Simulation
from .modes import can_bypass_dispatcher
from .moments import Spread
from .offsets import BoundedValues, Triangles
from .operation import Operation
from .program import Program
from .selection import may_launch, warn_once
from .settings import NO_LENGTHS, Counting
from .torch_internals import constant_under_compile, is_batch_of_gradients, is_fake, specialized

_KINDS = {
    kind.__name__: kind
    for kind in (
        Program,
        Simulation,
        BoundedValues,
        Triangles,
        Counting,
        Spread,
        Shares,
        Spectrum,
        *get_args(steps.Node),
    )
}
# Those that have passed. The safety net keeps the verdicts; this only spares working out an operation's probes.
_trusted: set[tuple[str, torch.device, bool]] = set()
_MOST_REMEMBERED = 1024


def run(operation: Operation, *inputs: Tensor) -> tuple[Tensor, Any]:
    """The result and the extra."""
    first = inputs[0]
    backend = operations_backend(first)
    if backend is None or (backend == "native" and not isinstance(operation, launching.KINDS)):
        return operation.reference(*inputs)
    is_direct = can_bypass_dispatcher(*inputs)
    if is_direct and backend == "native":
        return launching.forward(operation, inputs)
    may_hold_symbols = torch.compiler.is_compiling() or is_fake(first)
    recipe = _described(_as_constants(operation)) if may_hold_symbols else repr(operation)
    if not _takes_kernels(recipe, backend, first.device, False, requested_backend() == "triton", may_launch(first)):
        return operation.reference(*inputs)
    return (_forward if is_direct else torch.ops.torchcep.operation)(recipe, backend, list(inputs))


def lengths_as_input(values: Tensor, lengths: Tensor | None, counting: Counting) -> tuple[Tensor, Counting]:
    if lengths is None:
        return values.new_empty(values.shape[0], dtype=torch.int64), NO_LENGTHS
    return lengths, counting


def run_program(
    tree: steps.Node, tables: list[Tensor], values: Tensor, lengths: Tensor | None, counting: Counting
) -> Tensor:
    tables = [in_type_of(values, table) for table in tables]
    if operations_backend(values) == "native" and can_bypass_dispatcher(values, *tables):
        return launching.run_tree(tree, tables, values, lengths, counting)
    lengths, counting = lengths_as_input(values, lengths, counting)
    return run(Program(tree, values.shape[1], counting), values, lengths, *tables)[0]


def in_type_of(values: Tensor, table: Tensor) -> Tensor:
    # Even a conversion that does nothing shows on a short clip.
    return table if table.dtype is values.dtype else table.to(values.dtype)


def _as_constants(value: Any) -> Any:
    """In plain tuples, which the compiler takes as constants: each begins with the name of its kind."""
    if not isinstance(value, tuple):
        return specialized(int(value) if isinstance(value, torch.SymInt) else value)
    return (type(value).__name__, *[_as_constants(field) for field in value])


@constant_under_compile
def _described(constants: tuple[Any, ...]) -> str:
    def rebuilt(value: Any) -> Any:
        if not isinstance(value, tuple):
            return value
        fields = tuple(map(rebuilt, value[1:]))
        return _KINDS[value[0]](*fields) if value[0] in _KINDS else fields

    return repr(rebuilt(constants))


@functools.lru_cache(maxsize=_MOST_REMEMBERED)
def _parsed(recipe: str) -> Operation:
    """An operator's schema has no records, so an operation travels as its ``repr``."""

    def value_of(node: Any) -> Any:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            return _KINDS[node.func.id](*(value_of(keyword.value) for keyword in node.keywords))
        return tuple(map(value_of, node.elts)) if isinstance(node, ast.Tuple) else ast.literal_eval(node)

    return value_of(ast.parse(recipe, mode="eval").body)


@constant_under_compile
def _takes_kernels(
    recipe: str, backend: str, device: torch.device, backward: bool, must: bool, checks: bool = True
) -> bool:
    if backend == "native" or (recipe, device, backward) in _trusted:
        return True
    reason = gpus.why_no_triton(device)
    if reason is None and checks:
        reason = safety.why_operation_is_untrusted(_parsed(recipe), device, backward)
        if reason is None and len(_trusted) < _MOST_REMEMBERED:
            _trusted.add((recipe, device, backward))
    if reason is not None and must:
        raise RuntimeError(f"The triton back end cannot do this work: {reason}.")
    if reason is not None:
        warn_once("runs some stages as slower PyTorch code", reason)
    return reason is None


def _launcher(recipe: str, backend: str, device: torch.device, backward: bool) -> Any:
    # A graph that was recorded on fake tensors has had no check yet.
    _takes_kernels(recipe, backend, device, backward, True)
    return launching if backend == "native" else safety.operation_launcher()


def _forward(recipe: str, backend: str, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
    result, extra = _launcher(recipe, backend, inputs[0].device, False).forward(_parsed(recipe), inputs)
    return result, result.new_empty(0) if extra is None else extra


def _forward_shapes(recipe: str, backend: str, inputs: list[Tensor]) -> tuple[Tensor, Tensor]:
    operation = _parsed(recipe)
    return launching.empty_results(operation, inputs[0]) if backend == "native" else operation.empty_results(inputs[0])


def _backward(
    recipe: str, backend: str, inputs: list[Tensor], extra: Tensor, grad: Tensor, wants_tables: bool
) -> tuple[Tensor, ...]:
    launcher = _launcher(recipe, backend, inputs[0].device, True)
    return launcher.backward(_parsed(recipe), inputs, extra, grad, wants_tables)


def _backward_shapes(
    recipe: str, backend: str, inputs: list[Tensor], extra: Tensor, grad: Tensor, wants_tables: bool
) -> tuple[Tensor, Tensor]:
    size = sum(inputs[place].numel() for place in _parsed(recipe).learnable_tables())
    return grad.new_empty(inputs[0].shape), grad.new_empty(size if wants_tables else 0)


def _remember(ctx: Any, inputs: tuple[str, str, list[Tensor]], output: tuple[Tensor, Tensor]) -> None:
    ctx.recipe, ctx.backend, tensors = inputs
    ctx.must = requested_backend() == "triton"
    ctx.save_for_backward(*tensors, output[1])
    ctx.mark_non_differentiable(output[1])
    # Zeros for the extra would cost a launch.
    ctx.set_materialize_grads(False)


def _differentiate(ctx: Any, grad: Tensor | None, _: Tensor | None) -> tuple[None, None, list[Tensor | None]]:
    (*inputs, extra), operation = ctx.saved_tensors, _parsed(ctx.recipe)
    wanted, tables = (
        [place for place, needed in enumerate(ctx.needs_input_grad[2]) if needed],
        operation.learnable_tables(),
    )
    if grad is None:
        return None, None, [None] * len(inputs)
    # The kernels give one first derivative at a time, and none for tables that are fixed as a rule.
    is_within_reach = not (torch.is_grad_enabled() or is_batch_of_gradients(grad)) and set(wanted) <= {0, *tables}
    if is_within_reach and _takes_kernels(ctx.recipe, ctx.backend, grad.device, True, ctx.must, may_launch(inputs[0])):
        first, joined = torch.ops.torchcep.operation_backward(
            ctx.recipe, ctx.backend, inputs, extra, grad, wanted != [0]
        )
        parts = joined.split([inputs[place].numel() for place in tables]) if wanted != [0] else []
        found = {0: first, **dict(zip(tables, parts, strict=False))}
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


torch.library.define("torchcep::operation", "(str recipe, str backend, Tensor[] inputs) -> (Tensor, Tensor)")
torch.library.impl("torchcep::operation", ("cpu", "cuda"), _forward)
torch.library.register_fake("torchcep::operation", _forward_shapes)
torch.library.register_autograd("torchcep::operation", _differentiate, setup_context=_remember)
torch.library.define(
    "torchcep::operation_backward",
    "(str recipe, str backend, Tensor[] inputs, Tensor extra, Tensor grad, bool wants_tables) -> (Tensor, Tensor)",
)
torch.library.impl("torchcep::operation_backward", ("cpu", "cuda"), _backward)
torch.library.register_fake("torchcep::operation_backward", _backward_shapes)
