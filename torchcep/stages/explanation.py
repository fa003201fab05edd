"""Which single stages a chain holds, their steps, and why one runs as PyTorch and not on a back end's kernels."""

from collections.abc import Iterator

from torch import Tensor

from ..modules.base import is_built_in
from ..ops.dispatch.backends import why_unsupported
from ..ops.kernels.backend import Backend
from ..ops.specs import steps
from .base import Stage
from .compose import Branches, Chain
from .fitted import MomentStage
from .scheduler import step_of


def single_stages(stage: Stage) -> Iterator[Stage]:
    """Those within chains and branches, in order. Each runs on a kernel or not, whatever its neighbours do."""
    if isinstance(stage, Chain | Branches) and is_built_in(stage):
        for part in stage:
            yield from single_stages(part)
    else:
        yield stage


def why_not_on(backend: Backend, stage: Stage) -> str | None:
    """None if the back end has a kernel for it. Stored statistics are taken to be fitted."""
    if not is_built_in(stage):
        return "it has a hook, or code of your own"
    step = stage._fitted_step([]) if isinstance(stage, MomentStage) else step_of(stage, [])
    return "no back end has a kernel for it" if step is None else why_unsupported(backend, step)


def tables_of(stage: Stage) -> tuple[steps.Step | None, list[Tensor]]:
    """The step of a built-in stage, and its tensors."""
    tables: list[Tensor] = []
    return stage._as_step(tables), tables
