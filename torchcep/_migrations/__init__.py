"""What lets the pickles and files of releases up to 0.3 open: former defaults, former attributes, and former names."""

import sys
from types import ModuleType

from ..core.base import BaseFrontEnd
from ..modules.earlier_defaults import DEFAULTS_OF_RELEASES
from ..modules.pickling import UPGRADES
from . import modules, streams
from .names import FORMER_NAMES, Unused


def install() -> None:
    UPGRADES.update(module=modules.upgraded, stream=streams.upgraded)
    DEFAULTS_OF_RELEASES.update(modules.DEFAULTS)
    for path, names in FORMER_NAMES.items():
        vars(sys.modules.setdefault(path, ModuleType(path))).update(names)
    # Streams held these methods of their front-end by name.
    for method in ("_analyse", "_analyze_chunk"):
        setattr(BaseFrontEnd, method, Unused)
