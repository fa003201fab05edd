"""Sizes a stage at its first call, which a compiler or an exporter may be recording."""

from typing import TYPE_CHECKING

import torch

from ..ops.runtime.modes import mutate_outside_graph, outside_any_mode
from ..ops.runtime.torch_internals import CONSTANTS_TAKE_MODULES, break_graph, specialized

if TYPE_CHECKING:
    from .base import Stage


def size_for_call(stage: "Stage", n_channels: int, device: torch.device) -> None:
    # The compiler must not see the stage before it is sized, or it would guard on that.
    if CONSTANTS_TAKE_MODULES and torch.compiler.is_dynamo_compiling():
        outside_any_mode(_bind_once, stage, int(specialized(n_channels)), device)
    elif stage.n_in is None:
        break_graph("Before torch 2.13, a stage cannot be sized within a graph. Call .bind(channels) on it first.")
        mutate_outside_graph(_bind_once, stage, int(specialized(n_channels)), device)


def _bind_once(stage: "Stage", n_channels: int, device: torch.device) -> None:
    if stage.n_in is not None:
        return
    known = len(list(stage.parameters()))
    stage._bind_on(n_channels, device)
    if len(list(stage.parameters())) > known:
        raise RuntimeError(
            f"{type(stage).__name__} learns a value for each channel, which an optimiser made earlier would miss. "
            f"Call .bind({n_channels}) on it first."
        )
