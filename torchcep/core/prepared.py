"""What a call needs that depends only on the front-end. It is kept while a `Watch` sees no change."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..modules.base import BaseModule, is_built_in
from ..modules.watching import Watch
from ..ops.dispatch.backends import NATIVE, operations_backend, requested_backend
from ..ops.dispatch.fused import PreparedFused
from ..ops.kernels.backend import Backend
from ..ops.runtime import gpus
from ..ops.runtime.modes import is_plain_eager, is_unobserved
from ..ops.runtime.torch_internals import hook_tables
from ..ops.settings import replaced
from ..ops.specs.steps import Step
from ..stages.base import Stage, supported_step
from ..stages.degrade import Degrade
from ..stages.inputs import full_precision
from ..stages.kinds import is_idle
from .plan import Plan


class ReadyTail(NamedTuple):
    backend: Backend
    steps: list[Step]
    tables: list[Tensor]


class PreparedCall(NamedTuple):
    """What is None here, each call works out anew."""

    plan: Plan
    degrade: Degrade | None
    # The fused operation, where it is all that comes before the tail.
    fused: PreparedFused | None = None
    # Its operands, from the window on.
    tables: tuple[Any, ...] | None = None
    # All of the plan's tail, as one operation.
    tail: ReadyTail | None = None
    # Whether only GPU kernels read the lengths, and only in forward. They clamp them too, so no copy is needed.
    borrows_lengths: bool = False


def prepared_call(frontend: Any, signal: Tensor) -> PreparedCall:
    """For ``(batch, samples)`` on the front-end's device."""
    if not is_plain_eager(signal) or signal.dtype is torch.float64:
        return _planned(frontend)
    if (kept := getattr(frontend, "_prepared", None)) is None:
        object.__setattr__(frontend, "_prepared", kept := {})
    key = backend, records_gradients = requested_backend(), torch.is_grad_enabled()
    if (entry := kept.get(key)) is not None and entry[0].is_unchanged():
        return entry[1]
    kept.pop(key, None)
    if (modules := _watchable_modules(frontend)) is None:
        return _planned(frontend)
    # The watch comes first, so that it sees a change that another thread makes meanwhile.
    watch = Watch(frontend, modules)
    are_plain = is_unobserved(*watch.tensors) and all(tensor.device == signal.device for tensor in watch.tensors)
    if not (watch.is_possible and are_plain) or signal.is_meta:
        return _planned(frontend)
    has_learnable = any(tensor.requires_grad for tensor in watch.tensors)
    learns = has_learnable and records_gradients
    # A later call may save a table for backward, which a tensor from inference mode refuses.
    with torch.inference_mode(False), torch.set_grad_enabled(learns), full_precision(signal):
        call = _with_tables(frontend, signal, watch, modules, learns)
    for mode in (records_gradients,) if has_learnable else (False, True):
        kept[backend, mode] = watch, call
    return call


def _planned(frontend: Any) -> PreparedCall:
    plan, degrade = frontend._plan(), frontend._modules.get("degrade")
    if degrade is not None and not is_idle(degrade):
        return PreparedCall(plan.unfolded(), degrade)
    if frontend.time_major and not plan.tail and frontend._is_one_fused_operation:
        plan = replaced(plan, settings=replaced(plan.settings, time_major=True))
    return PreparedCall(plan, None)


def _watchable_modules(frontend: Any) -> list[nn.Module] | None:
    """None if any has someone else's code, which may depend on anything."""
    modules = []
    for module in (each for root in frontend._working_modules() for each in root.modules()):
        is_ours = isinstance(module, BaseModule) and is_built_in(module)
        if not (is_ours or (type(module) is nn.ModuleList and not any(hook_tables(module)))):
            return None
        modules.append(module)
    return modules


def _with_tables(
    frontend: Any, signal: Tensor, watch: Watch, modules: Sequence[nn.Module], learns: bool
) -> PreparedCall:
    """The modules' own tensors can always be kept, since the kernels read them afresh.

    What is computed from them, such as learned weights, is kept only if it needs no gradient and the values behind it
    can be compared. On a GPU that would make the host wait.
    """
    (plan, degrade, *_), backend = _planned(frontend), operations_backend(frontend.window)
    editable = [tensor for module in (frontend, *modules) for tensor in _editable_tensors(module)]
    keeps_computed = backend is NATIVE and not learns and all(tensor.is_contiguous() for tensor in editable)
    tables = tail = None
    folded = [frontend.filterbank, *([plan.compression] if plan.compression else []), *plan.linear]
    if keeps_computed or not _have_parameters(folded):
        tables = frontend._operands(plan, signal, None)[2:]
    if keeps_computed or not _have_parameters(plan.tail):
        tail = _ready_tail(plan.tail, backend)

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
    is_one_launch = fused is not None and not (plan.tail or degrade or learns)
    return PreparedCall(plan, degrade, fused, tables, tail, is_one_launch and gpus.is_gpu(signal.device))


def _have_parameters(modules: Sequence[nn.Module]) -> bool:
    return any(True for module in modules for _ in module.parameters())


def _editable_tensors(module: nn.Module) -> Iterator[Tensor]:
    """Those that a user can reach. A bank's weights, which may be large, are private until it has handed them out."""
    own = vars(module)
    for name, value in (*own.items(), *own["_parameters"].items(), *own["_buffers"].items()):
        if isinstance(value, Tensor) and value.numel() and (not name.startswith("_") or own.get("_may_be_edited")):
            yield value


def _ready_tail(stages: Sequence[Stage], backend: Backend) -> ReadyTail | None:
    tail = ReadyTail(backend, [], [])
    for stage in stages:
        if (step := supported_step(stage, backend, tail.tables)) is None:
            return None
        tail.steps.append(step)
    return tail if tail.steps else None
