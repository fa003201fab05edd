"""Fast, differentiable, noise-robust speech front-ends for PyTorch."""

import sys
from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

from ._version import __version__
from ._whole_package import LOADERS

if TYPE_CHECKING:
    from . import analysis, compat, export, stages
    from ._api import *  # noqa: F403

__all__ = [
    "AFE", "DCC", "DSCC", "MFCC", "PCEN", "PNCC", "BankDesign", "BaseFrontEnd", "CepstralTimeMatrix", "Combined",
    "Conventions", "DecorrelatedCepstrum", "Fbank", "FrontEnd", "MelLoss", "Options", "RootCepstrum",
    "__version__", "analysis", "compat", "design_entropic_filterbank", "export", "from_config", "load",
    "load_recognizer", "stages", "to_audio", "use_backend",
]  # fmt: skip

# An old pickle may name these before anything has loaded the package. torchcep/_migrations fills them.
_FORMER_MODULES = (
    "torchcep.frontends.base", "torchcep.frontends.options", "torchcep.frontends.stream", "torchcep.ops.layout",
)  # fmt: skip


def _load() -> None:
    from . import _api

    globals().update({name: value for name, value in vars(_api).items() if name in __all__})


def _loads_on_demand(module: ModuleType, is_offered: Callable[[str], bool]) -> None:
    def find(name: str) -> Any:
        if is_offered(name):
            _load()
        if name not in vars(module):
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return vars(module)[name]

    vars(module)["__getattr__"] = find


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


LOADERS.append(_load)
# In version 0.1, importing the package also gave these two subpackages.
_loads_on_demand(sys.modules[__name__], {*__all__, "frontends", "ops"}.__contains__)
for _path in _FORMER_MODULES:
    _loads_on_demand(sys.modules.setdefault(_path, ModuleType(_path)), lambda name: not name.startswith("__"))
# Only the command line gains by waiting. Beside torch, a first use might come in the midst of compiling.
if "torch" in sys.modules:
    _load()
