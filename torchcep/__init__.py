"""Fast, differentiable, noise-robust speech front-ends for PyTorch."""

from . import _migrations, analysis, compat, stages
from ._version import __version__
from .analysis.entropic import design_entropic_filterbank
from .core.base import BaseFrontEnd
from .core.loading import from_config, load
from .core.options import Options
from .frontends import (
    DCC,
    DSCC,
    MFCC,
    PCEN,
    PNCC,
    CepstralTimeMatrix,
    Combined,
    DecorrelatedCepstrum,
    Fbank,
    FrontEnd,
    RootCepstrum,
)
from .ops.backends import use_backend

_migrations.install()

__all__ = [
    "DCC", "DSCC", "MFCC", "PCEN", "PNCC", "BaseFrontEnd", "CepstralTimeMatrix", "Combined", "DecorrelatedCepstrum",
    "Fbank", "FrontEnd", "Options", "RootCepstrum", "__version__", "analysis", "compat", "design_entropic_filterbank",
    "from_config", "load", "stages", "use_backend",
]  # fmt: skip
