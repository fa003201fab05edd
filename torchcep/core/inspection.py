"""What the rest of torchcep may know of a front-end's insides. As functions, these stay out of its API."""

import copy

from torch import Tensor

from ..modules.registry import name_of
from ..ops.settings import Operands, Settings
from .base import BaseFrontEnd
from .options import Analysis
from .plan import Plan
from .stream import Stream


def analysis_of(frontend: BaseFrontEnd) -> Analysis:
    """With today's window and dither."""
    analysis = frontend._analysis
    return analysis._replace(window=frontend.table("window") / analysis.scale, dither=frontend.dither)


def plan_of(frontend: BaseFrontEnd) -> Plan:
    return frontend._plan()


def operands_of(frontend: BaseFrontEnd, signal: Tensor, lengths: Tensor | None = None) -> Operands:
    """Those of its fused operation on ``(batch, samples)``."""
    return frontend._operands(frontend._plan(), signal, lengths)


def fused_calls_of(frontend: BaseFrontEnd) -> list[tuple[Operands, Settings]]:
    """The fused operations whose channels, one after another, go into its plan's tail. Their waveform is empty."""
    return frontend._fused_calls(operands_of(frontend, frontend.window.new_empty(0, 0)), plan_of(frontend).settings)


def stream_of(frontend: BaseFrontEnd, n_stages: int) -> Stream:
    """Through only the first `n_stages` of its plan's tail."""
    return frontend._new_stream(n_stages)


def require_standard_layout(frontend: BaseFrontEnd, purpose: str, *, may_pad: bool = False) -> BaseFrontEnd:
    if not (frontend._has_standard_layout or (may_pad and frontend._has_features_before_frames)):
        raise ValueError(
            f"{purpose} needs features as (..., n_features, frames), and {name_of(type(frontend))} gives another "
            "tool's layout or padding. docs/compatibility.md has the same features as a plain front-end."
        )
    return frontend


def is_one_fused_operation(frontend: BaseFrontEnd) -> bool:
    """Whether nothing else feeds its stages: no frame energy, no second FFT, and not the AFE."""
    return frontend._is_one_fused_operation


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
    return BaseFrontEnd(
        frontend._analysis._replace(settings=plan_of(frontend).unfolded().settings), frontend.filterbank, []
    )
