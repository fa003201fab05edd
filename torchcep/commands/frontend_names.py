"""What ``--frontend`` accepts."""

import functools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._checks import suggestion
from .._files.configs import read_config, shipped_configs
from .._files.paths import read_text
from .._files.tensors import is_safetensors
from ..compat import htk
from ..core.base import BaseFrontEnd
from ..core.inspection import require_standard_layout
from ..core.loading import from_config, load
from ..frontends import NAMED_FRONTENDS
from ..stages.fitted import FittedStage
from ..training.config import override

# The front-end for audio at a sample rate. Only an HCopy config may depend on that rate.
ForRate = Callable[[int], BaseFrontEnd]

_FRONTEND_OF_A_RUN = "frontend.safetensors"
_CLASSES = {name.lower(): name for name in (*NAMED_FRONTENDS, "torchaudio.MFCC", "librosa.MFCC")}
_RECIPES: dict[str, Any] = {
    **_CLASSES,
    "ctm": "CepstralTimeMatrix",
    "whisper": "whisper.LogMel",
    # The defaults of Kaldi's programs, which read a file as 16-bit values.
    "kaldi.fbank": {"type": "kaldi.Fbank", "scale": 32768, "energy_floor": 0.0},
    "kaldi.mfcc": {"type": "kaldi.MFCC", "scale": 32768, "energy_floor": 0.0, "use_energy": True},
}


def _built(recipe: Any, overrides: Sequence[str]) -> BaseFrontEnd:
    config = {"frontend": dict(recipe) if isinstance(recipe, dict) else recipe}
    for assignment in overrides:
        override(config, f"frontend.{assignment.removeprefix('frontend.')}")
    return from_config(config)


def _of_config(name: str, overrides: Sequence[str]) -> BaseFrontEnd:
    config = read_config(name)
    return _built(config.get("frontend", config), overrides) if overrides else from_config(config)


def _of_name(name: str, overrides: Sequence[str]) -> BaseFrontEnd:
    # As in training and in `from_config`: `mfcc` is the config, and `MFCC` the class.
    if name.removesuffix(".yaml") in shipped_configs():
        return _of_config(name, overrides)
    key = name.lower().replace("_", "").replace("-", "")
    if key not in _RECIPES:
        choices = suggestion(name, dict.fromkeys([*shipped_configs(), *_RECIPES]))
        raise ValueError(f"{name!r} is neither a file nor a front-end's name. {choices}")
    return _built(_RECIPES[key], overrides)


def _is_hcopy_config(path: Path) -> bool:
    is_marked = re.search(r"(?im)^\s*(\w+\s*:\s*)?TARGET(KIND|RATE)\s*=", read_text(path))
    return bool(is_marked) or path.suffix.lower() in (".conf", ".cfg")


def _opener(name: str, overrides: Sequence[str]) -> ForRate:
    path = Path(name)
    if (path / _FRONTEND_OF_A_RUN).is_file():
        path /= _FRONTEND_OF_A_RUN
    elif (path / "run.json").is_file():
        raise FileNotFoundError(f"{path} is not a finished run: it has no {_FRONTEND_OF_A_RUN}.")
    if not path.is_file():
        frontend = _of_name(name, overrides)
    elif is_safetensors(path):
        if overrides:
            raise ValueError(f"{path} is a saved front-end, so {overrides[0]} cannot change it.")
        frontend = load(path)
    elif _is_hcopy_config(path):
        settings = htk.from_config(path).arguments()["config"]
        settings |= {key.upper(): value for key, _, value in (each.partition("=") for each in overrides)}
        return lambda rate: htk.from_config(settings, rate)
    else:
        frontend = _of_config(name, overrides)
    return lambda rate: frontend


def open_any_frontend(name: str, overrides: Sequence[str] = ()) -> BaseFrontEnd:
    """For a look at it: it need not be fitted, and may have another tool's layout."""
    return _opener(name, overrides)(16000).eval()


def open_frontend(name: str, overrides: Sequence[str] = (), *, keeps_input_rate: bool = False) -> ForRate:
    """Commands that read files resample each from its own rate, so they have no use for an `input_rate`."""
    opener = _opener(name, overrides)

    @functools.cache
    def for_rate(rate: int) -> BaseFrontEnd:
        frontend = require_standard_layout(opener(rate), "This command").eval().requires_grad_(False)
        if not keeps_input_rate:
            frontend.input_rate = None
        return frontend

    if any(isinstance(stage, FittedStage) and not stage.is_fitted for stage in for_rate(16000).modules()):
        raise ValueError(
            f"{name} needs stored statistics. Train with it, or call .fit() and .save(), then pass that file."
        )
    return for_rate
