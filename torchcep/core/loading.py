"""Front-ends from configs and from saved files."""

from collections.abc import Mapping
from typing import Any

from .._files.paths import StrPath
from ..modules.base import BaseModule
from ..modules.registry import name_of
from .base import BaseFrontEnd
from .recipes import build
from .storage import restore


def _frontend(module: BaseModule) -> BaseFrontEnd:
    if not isinstance(module, BaseFrontEnd):
        raise ValueError(f"{name_of(type(module))} is a stage, not a front-end. List it under 'stages:'.")
    return module


def from_config(path_or_dict: StrPath | Mapping[str, Any]) -> BaseFrontEnd:
    """Builds the ``frontend:`` section of a YAML file, of a shipped config given by name, or of a dict.

    Args:
        path_or_dict: A path, a name such as ``"robust_v3"``, or a dict. In the section, ``type`` names the class, and
            the other keys are its arguments.

    Example:
        >>> from_config({"frontend": {"type": "MFCC", "deltas": 2}}).n_features
        39
    """
    from .._files.configs import read_config

    config = path_or_dict if isinstance(path_or_dict, Mapping) else read_config(path_or_dict)
    if not config.keys() & {"frontend", "type", "stages"}:
        raise ValueError(f"The config has no 'frontend' section, only {list(config)}.")
    return _frontend(build(config.get("frontend", config)))


def load(path: StrPath) -> BaseFrontEnd:
    """Reads what ``frontend.save`` wrote, onto the CPU. No code in the file is run.

    It comes in eval mode. Call ``train()`` to train it further.

    Args:
        path: The file.
    """
    return _frontend(restore(path)).eval()
