"""What lets the pickles and files of earlier releases open: former names, former defaults, and upgrades of state."""

import sys
from types import ModuleType

from ..core.base import BaseFrontEnd
from ..modules.earlier_defaults import DEFAULTS_OF_RELEASES
from ..modules.pickling import PICKLE_UPGRADES
from . import version_1, version_2, version_3


def install() -> None:
    PICKLE_UPGRADES.update({1: version_1.upgrade, 2: version_2.upgrade, 3: version_3.upgrade})
    DEFAULTS_OF_RELEASES["0.3"] = version_3.CORRECTED_DEFAULTS
    DEFAULTS_OF_RELEASES["0.1"] = version_3.CORRECTED_DEFAULTS | version_1.CORRECTED_DEFAULTS
    for former in (version_1.FORMER_NAMES, version_2.FORMER_NAMES):
        for path, names in former.items():
            vars(sys.modules.setdefault(path, ModuleType(path))).update(names)
    # Streams held these methods of their front-end by name.
    for method in ("_analyse", "_analyze_chunk"):
        setattr(BaseFrontEnd, method, version_2.unused)
