"""What a call needs that depends only on the front-end. It is kept while a `Watch` sees no change."""

import weakref
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..modules.base import BaseModule, is_built_in
from ..modules.registry import is_ours
from ..modules.watching import Watch
from ..ops.dispatch.backends import NATIVE, REFERENCE, operations_backend, requested_backend
from ..ops.dispatch.fused import PreparedFused
from ..ops.dispatch.operations import PreparedTail
from ..ops.kernels.backend import Backend
from ..ops.runtime import gpus
from ..ops.runtime.modes import is_plain_eager, is_recording_graph
from ..ops.settings import FrameCounter, replaced
from ..stages.degrade import Degrade
from ..stages.inputs import full_precision
from ..stages.kinds import is_idle
from .plan import Plan
from .stream import leading_tail

# The attribute in which a front-end keeps them.
PREPARED = "_prepared"


class PreparedCall(NamedTuple):
    """What is None here, each call works out anew."""

    plan: Plan
    degrade: Degrade | None
    # The fused operation, where it is all that comes before the tail.
    fused: PreparedFused | None = None
    # Its operands, from the window on.
    tables: tuple[Any, ...] | None = None
    # All of the plan's tail, as one operation.
    tail: PreparedTail | None = None
    # Whether only GPU kernels read the lengths, and only in forward. They clamp them too, so no copy is needed.
    borrows_lengths: bool = False


class _Shelf:
    """One front-end's prepared calls. A replica or a shallow copy finds it among its attributes, and makes its own."""

    def __init__(self, owner: nn.Module) -> None:
        # By the requested back end, and by whether gradients are recorded.
        calls: dict[tuple[str, bool], tuple[Watch, PreparedCall]] = {}
        # A watch holds the owner's attributes, this among them. The cycle must not keep their memory.
        self.calls, self.owner = calls, weakref.ref(owner, lambda _: calls.clear())


def prepared_call(frontend: Any, signal: Tensor) -> PreparedCall:
    """For ``(batch, samples)`` on the front-end's device."""
    if not (is_plain_eager(signal) and (signal.is_cpu or signal.is_cuda)) or signal.dtype is torch.float64:
        call = _planned(frontend)
        if is_recording_graph() or torch.is_grad_enabled():
            return call
        return call._replace(borrows_lengths=_is_one_launch(frontend, call, signal))
    shelf = vars(frontend).get(PREPARED)
    if shelf is None or shelf.owner() is not frontend:
        shelf = vars(frontend)[PREPARED] = _Shelf(frontend)
    kept = shelf.calls
    key = backend, records_gradients = requested_backend(), torch.is_grad_enabled()
    if (entry := kept.get(key)) is not None and entry[0].is_unchanged():
        return entry[1]
    # Combined and the AFE also ask whether their parts have hooks.
    parts = getattr(frontend, "_parts", ())
    modules = list(_our_modules([frontend.filterbank, frontend.degrade, frontend.stages, *parts]))
    # The watch comes first, so that it sees a change that another thread makes meanwhile.
    watch = Watch(frontend, modules)
    kept.pop(key, None)
    call = _planned(frontend)
    if not (watch.is_reliable and all(tensor.device == signal.device for tensor in watch.tensors)):
        return call
    if not _are_built_in([*_folded(frontend, call.plan), *parts]):
        return call
    has_learnable = any(tensor.requires_grad for tensor in watch.tensors)
    learns = has_learnable and records_gradients
    # A later call may save a table for backward, which a tensor from inference mode refuses.
    with torch.inference_mode(False), torch.set_grad_enabled(learns), full_precision(signal):
        call = _with_tables(call, frontend, signal, watch, modules, learns)
    for mode in (records_gradients,) if has_learnable else (False, True):
        kept[backend, mode] = watch, call
    return call


def _planned(frontend: Any) -> PreparedCall:
    plan, degrade = frontend._plan(), frontend.degrade
    if degrade is not None and not is_idle(degrade):
        return PreparedCall(plan.unfolded(), degrade)
    if frontend.time_major and not plan.tail and frontend._is_one_fused_operation:
        plan = replaced(plan, settings=replaced(plan.settings, time_major=True))
    return PreparedCall(plan, None)


def _is_of_our_class(module: nn.Module) -> bool:
    return type(module) is nn.ModuleList or (isinstance(module, BaseModule) and is_ours(type(module)))


def _our_modules(roots: Iterable[nn.Module]) -> Iterator[nn.Module]:
    """Someone else's stage is called each time, so nothing within it needs watching."""
    for module in filter(_is_of_our_class, roots):
        yield module
        yield from _our_modules(module.children())


def _are_built_in(roots: Iterable[nn.Module]) -> bool:
    """Whether they run none of someone else's code, which may depend on anything."""
    modules = (module for root in roots for module in root.modules() if type(module) is not nn.ModuleList)
    return all(isinstance(module, BaseModule) and is_built_in(module) for module in modules)


def _folded(frontend: Any, plan: Plan) -> list[nn.Module]:
    """The modules that give the fused operation its tables."""
    return [frontend.filterbank, *([] if plan.compression is None else [plan.compression]), *plan.linear]


def _with_tables(
    call: PreparedCall, frontend: Any, signal: Tensor, watch: Watch, modules: Sequence[nn.Module], learns: bool
) -> PreparedCall:
    """The modules' own tensors can always be kept, since the kernels read them afresh.

    What is computed from them, such as learned weights, is kept only if it needs no gradient and the values behind it
    can be compared. On a GPU that would make the host wait.
    """
    plan, degrade, backend = call.plan, call.degrade, operations_backend(frontend.window)
    editable = [tensor for module in (frontend, *modules) for tensor in _editable_tensors(module)]
    keeps_computed = backend is NATIVE and not learns and all(tensor.is_contiguous() for tensor in editable)
    tables = tail = None
    if keeps_computed or not _have_parameters(_folded(frontend, plan)):
        tables = frontend._operands(plan, signal, None)[2:]
    if (keeps_computed or not _have_parameters(plan.tail)) and _are_built_in([*plan.tail, *filter(None, [degrade])]):
        tail = _prepared_tail(plan, backend, frontend.time_major)

    def are_own(tensors: Sequence[Tensor | None]) -> bool:
        return all(tensor is None or watch.holds(tensor) for tensor in tensors)

    if not keeps_computed:
        tables, tail = tables if tables and are_own(tables) else None, tail if tail and are_own(tail.tables) else None
    if keeps_computed and not are_own([*(tables or ()), *(tail.tables if tail else ())]):
        watch.compare_values(editable)
        tables = tables and tuple(None if table is None else table.contiguous() for table in tables)
    elif signal.is_cpu:
        # A fitted stage has a step only while its count of frames is above zero.
        watch.compare_values(each for module in modules for each in module.buffers(False) if each.numel() == 1)
    fused = PreparedFused(plan.settings, tables is not None) if frontend._is_one_fused_operation else None
    call = PreparedCall(plan, degrade, fused, tables, tail)
    return call._replace(borrows_lengths=not learns and _is_one_launch(frontend, call, signal))


def _is_one_launch(frontend: Any, call: PreparedCall, signal: Tensor) -> bool:
    return (
        gpus.is_gpu(signal.device) and frontend._is_one_fused_operation and not call.plan.tail and call.degrade is None
    )


def _have_parameters(modules: Sequence[nn.Module]) -> bool:
    return any(True for module in modules for _ in module.parameters())


def _editable_tensors(module: nn.Module) -> Iterator[Tensor]:
    """Those that a user can reach. A bank's weights, which may be large, are private until it has handed them out."""
    own = vars(module)
    for name, value in (*own.items(), *own["_parameters"].items(), *own["_buffers"].items()):
        if isinstance(value, Tensor) and value.numel() and (not name.startswith("_") or own.get("_may_be_edited")):
            yield value


def _prepared_tail(plan: Plan, backend: Backend, time_major: bool) -> PreparedTail | None:
    step, tables, taken, rest = leading_tail(plan.tail, backend)
    are_dense = all(table.dtype is torch.float32 and table.is_contiguous() and not table.is_neg() for table in tables)
    if backend is REFERENCE or rest or not (taken and are_dense):
        return None
    counter = FrameCounter(plan.settings.hop_length, plan.settings.count_offset)
    return PreparedTail(backend, step, tables, counter, time_major)
