"""Defaults that have since been corrected, for building again what was stored before the correction.

A recipe spells out the arguments of its time. These cover arguments that came later, and calls within a user's class.
"""

import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal

from .._whole_package import load_whole_package

# "0.3" stands for 0.2 too.
Release = Literal["0.1", "0.3"]
# By release and class, the arguments that give what the defaults gave then. torchcep/_migrations fills it.
DEFAULTS_OF_RELEASES: dict[Release, dict[type, dict[str, Any]]] = {}


class _InForce(threading.local):
    defaults: Mapping[type, dict[str, Any]] = {}


_in_force = _InForce()


@contextmanager
def defaults_of(release: Release | None) -> Iterator[None]:
    """Meanwhile this thread's constructors take that release's defaults. None stands for today's."""
    load_whole_package()
    previous, _in_force.defaults = _in_force.defaults, {} if release is None else DEFAULTS_OF_RELEASES[release]
    try:
        yield
    finally:
        _in_force.defaults = previous


def earlier_defaults(kind: type) -> Mapping[str, Any]:
    return _in_force.defaults.get(kind, {})
