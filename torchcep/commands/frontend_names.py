"""What ``--frontend`` accepts."""

from pathlib import Path

from .. import compat, frontends
from .._checks import suggestion
from .._tensor_files import is_safetensors
from .._yaml import shipped_configs
from ..core.base import BaseFrontEnd
from ..core.inspection import require_standard_layout
from ..core.loading import from_config, load
from ..stages.fitted import FittedStage

HELP = "a name such as mfcc, dscc or robust; a YAML config; a saved front-end; or an HCopy .conf"

_CLASSES = {name.lower(): name for name in frontends.__all__ if not name.endswith(("FrontEnd", "Combined"))}
_NAMES = {**_CLASSES, "root": "RootCepstrum", "ctm": "CepstralTimeMatrix", "whisper": "whisper.LogMel"}
_NAMES |= {name.lower(): name for name in ("kaldi.Fbank", "kaldi.MFCC", "torchaudio.MFCC", "librosa.MFCC")}


def _open(name: str) -> BaseFrontEnd:
    path, key = Path(name), name.lower().replace("_", "").replace("-", "")
    if path.is_file():
        if is_safetensors(path):
            return load(path)
        return compat.htk.from_config(path) if path.suffix.lower() in (".conf", ".cfg") else from_config(path)
    if key in _NAMES:
        return from_config({"type": _NAMES[key]})
    if name.removesuffix(".yaml") in shipped_configs():
        return from_config(name)
    raise ValueError(
        f"{name!r} is neither a file nor a front-end's name. {suggestion(name, [*_NAMES, *shipped_configs()])}"
    )


def open_frontend(name: str) -> BaseFrontEnd:
    frontend = require_standard_layout(_open(name), "This command").eval().requires_grad_(False)
    if any(isinstance(stage, FittedStage) and not stage.is_fitted for stage in frontend.modules()):
        raise ValueError(
            f"{name} needs stored statistics. Train with it, or call .fit() and .save(), then pass that file."
        )
    return frontend
