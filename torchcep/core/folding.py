"""Which of a front-end's stages run inside the fused operation.

This is decided at each call, from the stages as they then are, so that folding never hides a change.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..modules.base import is_customized
from ..ops.sequences import widened
from ..ops.settings import NONE, Settings
from ..stages.base import LinearStage, Stage
from ..stages.compression import Compression


class Plan(NamedTuple):
    """The fused operation, with the stages that fold into it, and the stages that follow it."""

    settings: Settings
    compression: Compression | None
    linear: list[LinearStage]
    tail: list[Stage]
    # Stages of single frames that could not fold, but must run before a front-end adds its extra channels.
    before_extra_channels: Sequence[Stage] = ()

    def matrix(self) -> Tensor | None:
        if len(self.linear) < 2:
            return self.linear[0].matrix if self.linear else None
        # In float64, which neither autocast nor TF32 reaches.
        return functools.reduce(torch.mm, [widened(stage.matrix) for stage in reversed(self.linear)])


def _runs_as(kind: type[Stage], stage: Stage) -> bool:
    """Whether it computes just what `kind` does."""
    return (
        isinstance(stage, kind)
        and type(stage).transform is kind.transform
        and stage.n_in is not None
        and "transform" not in stage.__dict__
        and not is_customized(stage)
    )


def make_plan(stages: list[Stage], settings: Settings) -> Plan:
    """A leading log or root folds, and so do the linear stages after it. `settings` are reused if they fit."""
    compression: Compression | None = None
    if stages and _runs_as(Compression, stages[0]):
        compression, *stages = stages  # type: ignore[assignment]
    if compression is None:
        if settings.compression != NONE:
            settings = settings._replace(compression=NONE)
    elif settings.compression != compression.compression or settings.floor != compression.floor:
        settings = settings._replace(compression=compression.compression, floor=compression.floor)
    n_linear = 0
    while n_linear < len(stages) and _runs_as(LinearStage, stages[n_linear]):
        n_linear += 1
    return Plan(settings, compression, stages[:n_linear], stages[n_linear:])  # type: ignore[arg-type]


def count_foldable(stages: Sequence[Stage]) -> int:
    """How many of the first stages are of the kinds that fold."""
    count = int(bool(stages) and isinstance(stages[0], Compression))
    while count < len(stages) and isinstance(stages[count], LinearStage):
        count += 1
    return count
