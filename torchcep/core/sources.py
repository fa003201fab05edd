"""Sources turn samples into channels: a filterbank's energies, a frame's energy, or the AFE's features.

A source holds structure and no tensor. It takes its tables from the modules at each call.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from ..modules.base import is_customized
from ..ops.dispatch.loops import table_product
from ..ops.dispatch.operations import fused
from ..ops.settings import ROOT, FrameCounter, Operands, Settings, replaced
from ..stages.base import Stage
from ..stages.compression import Compression
from ..stages.kinds import LinearStage
from ..stages.scheduler import run_stages


class Source(Protocol):
    @property
    def settings(self) -> Settings: ...

    def n_channels(self) -> int: ...

    def operands(self, frontend: nn.Module, signal: Tensor, lengths: Tensor | None) -> Operands:
        """The samples, with today's tables."""

    def channels(self, operands: Operands, settings: Settings) -> Tensor:
        """``(batch, channels, frames)``. A stream's `settings` differ from the source's own in their framing."""

    def advance(self, operands: Operands, settings: Settings, state: Any) -> tuple[Tensor, Any]:
        """As `channels`, within a stream, with what it returned for the chunk before, or None."""


@dataclass(frozen=True, eq=False)
class Bands:
    """A filterbank's energies, by the fused operation, with the stages that fold into that."""

    settings: Settings
    # Gives the weights and their spans.
    filters: Callable[[], tuple[Tensor, Tensor]]
    n_bands: int
    # The front-end's table that is the window.
    window: str = "window"
    compression: Compression | None = None
    linear: Sequence[LinearStage] = ()
    # Stages that belong to this source alone, and do not fold.
    unfolded: Sequence[Stage] = ()

    def folding(self, stages: Sequence[Stage]) -> tuple["Bands", list[Stage]]:
        """With a leading log or root, and the linear stages after that; and the remaining stages."""
        compression: Any = stages[0] if stages and _folds(stages[0], Compression) else None
        first = last = int(compression is not None)
        while last < len(stages) and _folds(stages[last], LinearStage):
            last += 1
        settings = self.settings
        if compression is not None:
            settings = replaced(
                settings,
                compression=compression.compression,
                floor=compression.floor,
                energy_epsilon=compression.energy_epsilon,
                scale=compression.result_scale,
            )
        linear: Any = stages[first:last]
        return Bands(settings, self.filters, self.n_bands, self.window, compression, linear), list(stages[last:])

    def changed(self, **settings: Any) -> "Bands":
        changed = replaced(self.settings, **settings)
        return Bands(changed, self.filters, self.n_bands, self.window, self.compression, self.linear, self.unfolded)

    def n_channels(self) -> int:
        return functools.reduce(lambda count, stage: stage.bind(count), [*self.linear, *self.unfolded], self.n_bands)

    def matrix(self) -> Tensor | None:
        matrix = None
        for stage in self.linear:
            matrix = stage.matrix if matrix is None else table_product(stage.matrix, matrix)
        return matrix

    def operands(self, frontend: nn.Module, signal: Tensor, lengths: Tensor | None) -> Operands:
        weights, spans = self.filters()
        exponents = None
        if self.compression is not None and self.settings.compression >= ROOT:
            exponents = self.compression.exponents(self.n_bands)
        window = getattr(frontend, self.window)
        return Operands(signal, lengths, window, weights, spans, exponents, self.matrix()).in_one_precision()

    def channels(self, operands: Operands, settings: Settings) -> Tensor:
        if not self.unfolded:
            return fused(operands, settings)
        counter = FrameCounter(settings.hop_length, settings.count_offset)
        return run_stages(self.unfolded, fused(operands, settings), operands.lengths, counter)

    def advance(self, operands: Operands, settings: Settings, state: None) -> tuple[Tensor, None]:
        return self.channels(operands, settings), None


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


def joined(channels: Sequence[Tensor]) -> Tensor:
    return channels[0] if len(channels) == 1 else torch.cat(list(channels), 1)
