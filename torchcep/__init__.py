"""Fast, differentiable, noise-robust speech front-ends for PyTorch."""

from . import _migrations, analysis, compat, stages
from ._version import __version__
from .analysis.entropic import design_entropic_filterbank
from .analysis.inversion import to_audio
from .core.banks import BankDesign
from .core.base import BaseFrontEnd
from .core.conventions import Conventions
from .core.loading import from_config, load
from .core.options import Options
from .frontends import (
    AFE,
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
from .losses import MelLoss
from .ops.backends import use_backend

_migrations.install()

__all__ = [
    "AFE", "DCC", "DSCC", "MFCC", "PCEN", "PNCC", "BankDesign", "BaseFrontEnd", "CepstralTimeMatrix", "Combined",
    "Conventions", "DecorrelatedCepstrum", "Fbank", "FrontEnd", "MelLoss", "Options", "RootCepstrum",
    "__version__", "analysis", "compat", "design_entropic_filterbank", "from_config", "load", "stages", "to_audio",
    "use_backend",
]  # fmt: skip
