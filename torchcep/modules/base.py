"""The base of every stage, filterbank and front-end."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._docstrings import documented
from ..ops.runtime.torch_internals import has_hooks
from . import registry
from .arguments import RecordingModule
from .missing_state import MissingStateModule
from .pickling import PICKLE_VERSION, Versioned
from .tables import TableModule


class BaseModule(Versioned, RecordingModule, TableModule, MissingStateModule):
    """Has constant tables, keeps its precision, and remembers its arguments.

    A subclass can be named in configs and saved files, unless it is declared with ``internal=True``.
    """

    _has_own_forward: ClassVar[bool] = False
    _is_ours: ClassVar[bool] = True

    def __init_subclass__(cls, internal: bool = False, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls._is_ours, cls._has_own_forward = registry.is_ours(cls), not registry.is_ours(cls.forward)
        if not internal:
            registry.register(cls)
        if cls._is_ours:
            documented(cls)

    def _finish_construction(self) -> None:
        if torch.get_default_dtype() is not torch.float32:
            self.to(torch.get_default_dtype())
        super()._finish_construction()

    def reset_parameters(self) -> None:
        """Returns learned edges, exponents and the like to their starting values.

        Parameters that a stage of your own adds are left alone.
        """
        for module in self.modules():
            if isinstance(module, OffsetModule) and module.offset is not None:
                nn.init.zeros_(module.offset)

    def __prepare_scriptable__(self) -> None:
        raise RuntimeError(
            f"torch.jit.script cannot take {type(self).__name__}, or any layer of torchcep. Use torch.export.export, "
            "or torch.jit.trace."
        )

    @staticmethod
    def _version_of(state: dict[str, Any]) -> int:
        return 1 if "_masters" in state else PICKLE_VERSION


class OffsetModule(BaseModule, internal=True):
    """Learns an `offset` from its starting values, or has none."""

    offset: nn.Parameter | None

    def _state_that_starts_at_zero(self) -> list[Tensor]:
        return [] if self.offset is None else [self.offset]


def is_customized(module: BaseModule, if_unknown: bool = True) -> bool:
    """Whether calling it runs someone else's code: hooks, or a `forward` of its class or of the instance."""
    return (
        getattr(type(module), "_has_own_forward", True) or "forward" in module.__dict__ or has_hooks(module, if_unknown)
    )


def is_built_in(module: BaseModule) -> bool:
    """Whether it is of one of our classes, and does just what that class does."""
    return module._is_ours and not is_customized(module) and "transform" not in module.__dict__


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """In eval mode meanwhile. Each submodule then has the mode that it had."""
    training = [each for each in module.modules() if each.training]
    try:
        for each in training:
            each.training = False
        yield
    finally:
        for each in training:
            each.training = True
