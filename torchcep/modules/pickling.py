"""The version in a pickled module's or stream's state, and the upgrades from earlier ones."""

from collections.abc import Callable
from typing import Any

from .._whole_package import load_whole_package

PICKLE_VERSION = 4
# From each earlier version of a state to the next, in place. torchcep/_migrations fills it.
PICKLE_UPGRADES: dict[int, Callable[[type, dict[str, Any]], None]] = {}


class Versioned:
    """Pickles its state with a version, and upgrades a state that an earlier release pickled."""

    @staticmethod
    def _version_of(state: dict[str, Any]) -> int:
        """For a state that does not say."""
        return 2

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {**state, "_pickle_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_pickle_version", None) or self._version_of(state)
        if version > PICKLE_VERSION:
            raise ValueError(f"This {type(self).__name__} was pickled by a newer torchcep. Upgrade to open it.")
        for earlier in range(version, PICKLE_VERSION):
            load_whole_package()
            PICKLE_UPGRADES[earlier](type(self), state)
        getattr(super(), "__setstate__", vars(self).update)(state)
