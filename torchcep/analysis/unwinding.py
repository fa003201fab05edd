"""From a front-end's features back to its band energies, stage by stage."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..modules.base import is_built_in, is_customized
from ..ops.settings import LOG, ROOT
from ..stages import (
    Branches,
    Chain,
    Deltas,
    FixedNormalize,
    LimitRange,
    LinearStage,
    Rescale,
    Stage,
    StatisticalLifter,
    StoredNormalize,
)
from ..stages.compression import Compression
from ..stages.gaussianization import Gaussianize
from ..stages.kinds import TrainingStage
from ..stages.normalization import WindowedStage
from ..stages.temporal import TemporalFilter

_CAUSES: dict[type, str] = {
    Gaussianize: "keeps only ranks",
    WindowedStage: "removes statistics of the utterance, which the features do not hold. Use stored statistics",
    TemporalFilter: "keeps only changes along time",
}


def undo_stages(stages: Iterable[Stage], features: Tensor) -> Tensor:
    """Values that the stages turn into these float64 ``(batch, channels, frames)``. What they dropped counts as 0."""
    for stage in reversed(list(stages)):
        features = _undo(stage, features)
    return features


def _column(table: Tensor, like: Tensor) -> Tensor:
    return table.to(like)[:, None]


def _undo(stage: Any, values: Tensor) -> Tensor:
    name = type(stage).__name__
    if isinstance(stage, LinearStage) and type(stage).transform is LinearStage.transform and not is_customized(stage):
        return torch.linalg.pinv(stage.matrix.to(values), rtol=1e-6) @ values
    if not is_built_in(stage):
        raise ValueError(f"These features cannot be inverted: {name} runs code of your own, or has a hook.")
    if isinstance(stage, Compression):
        return _expanded(stage, values)
    if isinstance(stage, Chain):
        return undo_stages(stage, values)
    if isinstance(stage, Branches):
        return _undo_one_branch(stage, values)
    if isinstance(stage, Deltas):
        return values[:, : values.shape[1] // (stage.order + 1)]
    if isinstance(stage, LimitRange | TrainingStage):
        return values
    if isinstance(stage, Rescale) and stage.scale:
        return (values - stage.shift) / stage.scale
    if isinstance(stage, StoredNormalize | StatisticalLifter) and not stage.is_fitted:
        raise ValueError(f"These features cannot be inverted: {name} has no statistics yet.")
    if isinstance(stage, StatisticalLifter):
        return values * _column(stage.std, values)
    if isinstance(stage, FixedNormalize | StoredNormalize):
        scaled = values * _column(stage.std, values) if getattr(stage, "variance", True) else values
        return scaled + _column(stage.mean, values)
    cause = next((cause for kind, cause in _CAUSES.items() if isinstance(stage, kind)), "has no inverse here")
    raise ValueError(f"These features cannot be inverted: {name} {cause}.")


def _expanded(stage: Compression, values: Tensor) -> Tensor:
    logs = values / stage.result_scale
    if stage.compression != LOG:
        exponents = _column(stage.exponents(values.shape[1]), values)  # type: ignore[arg-type]
        # A root's features that were edited, or cut to a few cepstra, may fall below any root's range.
        roots = (logs if stage.compression == ROOT else 1 + exponents * logs).clamp_min(1e-300)
        logs = torch.where(exponents > 1e-8, roots.log() / exponents, logs)
    return (logs.exp() - stage.energy_epsilon).clamp_min(0)


def _undo_one_branch(stage: Branches, values: Tensor) -> Tensor:
    """All branches saw the same input, so the first that can be undone will do."""
    errors = []
    for branch, part in zip(stage, values.split([branch.n_out for branch in stage], 1), strict=True):
        try:
            return _undo(branch, part)
        except ValueError as error:
            errors.append(error)
    raise errors[0]
