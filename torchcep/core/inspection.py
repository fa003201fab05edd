"""What the rest of torchcep may know of a front-end's insides. As functions, these stay out of its API."""

import copy

import torch
from torch import Tensor

from ..modules.registry import name_of
from ..ops.settings import Operands, Settings
from .base import BaseFrontEnd
from .options import Analysis
from .plan import Plan


def analysis_of(frontend: BaseFrontEnd) -> Analysis:
    """With today's window and dither."""
    analysis = frontend._analysis
    return analysis._replace(window=frontend.table("window") / analysis.scale, dither=frontend.dither)


def plan_of(frontend: BaseFrontEnd) -> Plan:
    """With no `Degrade`."""
    return frontend._clean_plan()


def operands_of(frontend: BaseFrontEnd, signal: Tensor, lengths: Tensor | None = None) -> Operands:
    """Those of its fused operation on ``(batch, samples)``."""
    return plan_of(frontend).bands.operands(frontend, signal, lengths)


def fused_calls_of(frontend: BaseFrontEnd) -> list[tuple[Operands, Settings]]:
    """The fused operations whose channels, one after another, go into its plan's tail. Their waveform is empty."""
    empty, sources = frontend.window.new_empty(0, 0), plan_of(frontend).sources
    return [(each.operands(frontend, empty, None), each.settings._replace(time_major=False)) for each in sources]


class ForeignLayout:
    """Marks a layer that takes or gives another tool's layout."""

    # Whether it differs from ours only in its padding.
    _is_only_padded = False


def require_standard_layout(frontend: BaseFrontEnd, purpose: str, *, may_pad: bool = False) -> BaseFrontEnd:
    if isinstance(frontend, ForeignLayout) and not (may_pad and frontend._is_only_padded):
        raise ValueError(
            f"{purpose} needs features as (..., n_features, frames), and {name_of(type(frontend))} gives another "
            "tool's layout or padding. docs/compatibility.md has the same features as a plain front-end."
        )
    return frontend


def placement_of(frontend: BaseFrontEnd) -> tuple[torch.device, torch.dtype]:
    return frontend._device_and_cast()


def scales_int16(frontend: BaseFrontEnd) -> bool:
    return frontend._scales_int16


def frames_last(frontend: BaseFrontEnd, features: Tensor) -> Tensor:
    """Its features as ``(..., n_features, frames)``, whether or not it is time-major."""
    return features.mT if frontend.time_major else features


def reframed(frontend: BaseFrontEnd, settings: Settings) -> BaseFrontEnd:
    """A twin that shares all else, and places and counts its frames by `settings`."""
    twin = copy.copy(frontend)
    twin._settings = settings
    return twin


def band_energies_of(frontend: BaseFrontEnd) -> BaseFrontEnd:
    """A front-end with the same frames and filters, and no stage."""
    return BaseFrontEnd(frontend._analysis._replace(settings=frontend._settings), frontend.filterbank, [])
