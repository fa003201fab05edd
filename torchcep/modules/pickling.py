"""The version in a pickled module's or stream's state, and the upgrades from earlier ones."""

from collections.abc import Callable
from typing import Any

from .._whole_package import load_whole_package

PICKLE_VERSION = 3
# From each earlier version of a state to the next, in place. torchcep/_migrations fills it.
PICKLE_UPGRADES: dict[int, Callable[[type, dict[str, Any]], None]] = {}


def versioned(state: dict[str, Any]) -> dict[str, Any]:
    return {**state, "_pickle_version": PICKLE_VERSION}


def upgraded(kind: type, state: dict[str, Any], if_unversioned: int) -> dict[str, Any]:
    """Today's form of the state of an object of this class."""
    state = dict(state)
    version = state.pop("_pickle_version", if_unversioned)
    if version > PICKLE_VERSION:
        raise ValueError(f"This {kind.__name__} was pickled by a newer torchcep. Upgrade to open it.")
    for earlier in range(version, PICKLE_VERSION):
        load_whole_package()
        PICKLE_UPGRADES[earlier](kind, state)
    return state
