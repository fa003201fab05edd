"""Which of a front-end's stages run inside the fused operation.

This is decided at each call, from the stages as they then are, so that folding never hides a change.
"""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..modules.base import is_customized
from ..ops.reference.sequences import widened
from ..ops.runtime.products import product
from ..ops.settings import NONE, Settings, replaced
from ..stages.base import Stage
from ..stages.compression import Compression
from ..stages.kinds import LinearStage, TrainingStage, is_idle


class Plan(NamedTuple):
    """The fused operation, with the stages that fold into it, and the stages that follow it."""

    settings: Settings
    compression: Compression | None
    linear: list[LinearStage]
    tail: list[Stage]

    def matrix(self) -> Tensor | None:
        if len(self.linear) < 2:
            return self.linear[0].matrix if self.linear else None
        factors = [stage.matrix for stage in reversed(self.linear)]
        is_float32 = all(factor.dtype is torch.float32 for factor in factors)
        return functools.reduce(product, factors if is_float32 else map(widened, factors))

    def unfolded(self) -> "Plan":
        """The same work, with a fused operation that stops at the band energies."""
        stages = [*([] if self.compression is None else [self.compression]), *self.linear, *self.tail]
        return Plan(replaced(self.settings, compression=NONE), None, [], stages)


def _folds(stage: Stage, kind: type) -> bool:
    """Whether it is a sized stage of this kind, with no hook and no `transform` or `forward` of someone else's."""
    own = stage.__dict__
    return (
        isinstance(stage, kind)
        and type(stage).transform is Stage.transform
        and own["n_in"] is not None
        and "transform" not in own
        and not is_customized(stage)
    )


def make_plan(stages: list[Any], settings: Settings) -> Plan:
    """A leading log or root folds, and so do the linear stages after it. `settings` are reused if they fit."""
    stages = [stage for stage in stages if not (isinstance(stage, TrainingStage) and is_idle(stage))]
    compression = stages[0] if stages and _folds(stages[0], Compression) else None
    if compression is None:
        if settings.compression != NONE:
            settings = replaced(settings, compression=NONE)
    elif (
        settings.compression != compression.compression
        or settings.floor != compression.floor
        or settings.energy_epsilon != compression.energy_epsilon
        or settings.scale != compression.result_scale
    ):
        settings = replaced(
            settings,
            compression=compression.compression,
            floor=compression.floor,
            energy_epsilon=compression.energy_epsilon,
            scale=compression.result_scale,
        )
    first = last = 0 if compression is None else 1
    while last < len(stages) and _folds(stages[last], LinearStage):
        last += 1
    return Plan(settings, compression, stages[first:last], stages[last:])
