"""Fast, differentiable, noise-robust speech front-ends for PyTorch."""

import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

from ._version import __version__
from ._whole_package import LOADERS

if TYPE_CHECKING:
    from . import analysis, compat, export, stages
    from ._api import *  # noqa: F403

__all__ = [
    "AFE", "DCC", "DSCC", "MFCC", "PCEN", "PNCC", "BankDesign", "BaseFrontEnd", "CepstralTimeMatrix", "Combined",
    "Conventions", "DecorrelatedCepstrum", "Fbank", "FrontEnd", "MelLoss", "Options", "Resample", "RootCepstrum",
    "STFTLoss", "Spectrogram", "__version__", "analysis", "compat", "design_entropic_filterbank", "export",
    "from_config", "istft", "load", "load_recognizer", "read_audio", "stages", "stft", "to_audio", "tune",
    "use_backend",
]  # fmt: skip


def _load() -> None:
    from . import _api

    globals().update({name: value for name, value in vars(_api).items() if name in __all__})


def __getattr__(name: str) -> Any:
    if name in __all__:
        _load()
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _former_name(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    _load()
    return vars(sys.modules[_FORMER_MODULE])[name]


# A stream that release 0.1 pickled names this before anything has loaded the migrations, which fill it.
_FORMER_MODULE = "torchcep.frontends.stream"
vars(sys.modules.setdefault(_FORMER_MODULE, ModuleType(_FORMER_MODULE)))["__getattr__"] = _former_name
LOADERS.append(_load)
# Only the command line gains by waiting. Beside torch, a first use might come in the midst of compiling.
if "torch" in sys.modules:
    _load()
