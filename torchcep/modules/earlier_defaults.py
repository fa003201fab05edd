"""Defaults that have since been corrected, for building again what was stored before the correction."""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from .._whole_package import load_whole_package

# For each class, the arguments that give what its defaults gave in version 0.1. torchcep/_migrations fills it.
DEFAULTS_OF_FIRST_RELEASE: dict[type, dict[str, Any]] = {}


class _InForce(threading.local):
    defaults: Mapping[type, dict[str, Any]] = {}


_in_force = _InForce()


@contextmanager
def as_in_first_release(applies: bool = True) -> Iterator[None]:
    """Meanwhile this thread's constructors take those defaults, also where a user's class calls them."""
    load_whole_package()
    previous, _in_force.defaults = _in_force.defaults, DEFAULTS_OF_FIRST_RELEASE if applies else {}
    try:
        yield
    finally:
        _in_force.defaults = previous


def earlier_defaults(kind: type) -> Mapping[str, Any]:
    return _in_force.defaults.get(kind, {})
