"""A stamp that is renewed whenever the structure of any of our modules changes. A front-end's plan is kept under it."""

import functools
from collections.abc import Callable
from typing import Any

from torch import nn

stamp = object()

_MISSING = object()
# What a call reads afresh, and training may set at every step.
_OUTSIDE_ANY_PLAN = frozenset({"strength", "_adjusted", "_originals", "_analyzed"})


def renew() -> None:
    """Call it after the change, so that a plan which another thread made meanwhile is stale too."""
    global stamp
    stamp = object()


def _renewing(method: Callable[..., Any]) -> Any:
    @functools.wraps(method)
    def change(*arguments: Any, **named: Any) -> Any:
        result = method(*arguments, **named)
        renew()
        return result

    return change


class StampedModule(nn.Module):
    """Writes through ``vars(module)`` go unnoticed, and so does the removal of a hook. A plan checks its own hooks."""

    _set_and_renew = _renewing(nn.Module.__setattr__)
    __delattr__ = _renewing(nn.Module.__delattr__)
    add_module = _renewing(nn.Module.add_module)
    register_forward_hook = _renewing(nn.Module.register_forward_hook)
    register_forward_pre_hook = _renewing(nn.Module.register_forward_pre_hook)
    register_backward_hook = _renewing(nn.Module.register_backward_hook)
    register_full_backward_hook = _renewing(nn.Module.register_full_backward_hook)
    register_full_backward_pre_hook = _renewing(nn.Module.register_full_backward_pre_hook)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _OUTSIDE_ANY_PLAN or self.__dict__.get(name, _MISSING) is value:
            super().__setattr__(name, value)
        else:
            self._set_and_renew(name, value)
