"""The front-ends. Import them from `torchcep` itself."""

from .afe import AFE
from .cepstral_time_matrix import CepstralTimeMatrix
from .combined import Combined
from .decorrelated_cepstrum import DecorrelatedCepstrum
from .dscc import DCC, DSCC
from .fbank import Fbank
from .frontend import FrontEnd
from .mfcc import MFCC
from .pcen import PCEN
from .pncc import PNCC
from .root_cepstrum import RootCepstrum
from .spectrogram import Spectrogram

__all__ = [
    "AFE", "DCC", "DSCC", "MFCC", "PCEN", "PNCC", "CepstralTimeMatrix", "Combined", "DecorrelatedCepstrum",
    "Fbank", "FrontEnd", "RootCepstrum", "Spectrogram",
]  # fmt: skip
# Those that need no argument.
NAMED_FRONTENDS = tuple(name for name in __all__ if name not in ("Combined", "FrontEnd"))
