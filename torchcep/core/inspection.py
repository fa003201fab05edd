"""What the rest of torchcep may know of a front-end's insides. As functions, these stay out of its API."""

from torch import Tensor

from ..ops.settings import Operands
from .base import BaseFrontEnd
from .folding import Plan
from .options import Analysis


def analysis_of(frontend: BaseFrontEnd) -> Analysis:
    """With today's window and dither."""
    analysis = frontend._analysis
    return analysis._replace(window=frontend.table("window") / analysis.scale, dither=frontend.dither)


def plan_of(frontend: BaseFrontEnd) -> Plan:
    return frontend._plan()


def operands_of(frontend: BaseFrontEnd, signal: Tensor, lengths: Tensor | None = None) -> Operands:
    """Those of its fused operation on ``(batch, samples)``."""
    return frontend._operands(frontend._plan(), signal, lengths)
