"""The base of every stage, filterbank and front-end."""

import hashlib
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from .._docstrings import documented
from ..ops.runtime.torch_internals import has_hooks
from . import registry
from .changes import StampedModule
from .missing_state import MissingStateModule
from .pickling import PickledAsRecipe

_START_MARK = "learned_from_"


class BaseModule(PickledAsRecipe, MissingStateModule, StampedModule):
    """Has constant tables, keeps its precision, and remembers its arguments.

    A subclass can be named in configs and saved files, unless it is declared with ``internal=True``.
    """

    _has_own_forward: ClassVar[bool] = False
    _is_ours: ClassVar[bool] = True

    def __init_subclass__(cls, internal: bool = False, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls._is_ours = registry.is_ours(cls)
        cls._has_own_forward = not (cls._is_ours or registry.is_ours(cls.forward))
        registry.register(cls, internal)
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


class Parts(BaseModule, internal=True):
    """A list of modules. Unlike ``nn.ModuleList``, it renews the stamp when one is replaced."""

    def __init__(self, *parts: nn.Module) -> None:
        super().__init__()
        for place, part in enumerate(parts):
            self.add_module(str(place), part)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._modules.values())

    def __getitem__(self, place: int) -> Any:
        return list(self)[place]

    def __setitem__(self, place: int, part: nn.Module) -> None:
        self.add_module(list(self._modules)[place], part)


class OffsetModule(BaseModule, internal=True):
    """Learns an `offset` from its starting values, or has none.

    An offset means nothing without its start, so a state names that too: by a digest, in the name of a buffer. A name
    survives any format, cast or average, where a value would not.
    """

    offset: nn.Parameter | None
    # The tables that give the offset its meaning.
    _starting_tables: ClassVar[tuple[str, ...]]

    def _todays_offset(self) -> Tensor | None:
        """``Module.__getattr__`` takes a microsecond, which shows on a short clip. Some tools move the parameter."""
        offset = self._parameters.get("offset")
        return self.offset if offset is None else offset

    def _state_that_starts_at_zero(self) -> list[Tensor]:
        return [] if self.offset is None else [self.offset, *self.buffers(recurse=False)]

    def _start_mark(self) -> str:
        # Round values lie on the boundaries of decimal rounding, where processors could differ. Their multiples do not.
        values = np.concatenate([self._originals[name].ravel() for name in self._starting_tables])
        return _START_MARK + hashlib.sha256(np.round(values * np.pi * 1e4).astype("<i8").tobytes()).hexdigest()[:8]

    def _finish_construction(self) -> None:
        if self.offset is not None:
            self.register_buffer(self._start_mark(), torch.zeros(1, dtype=torch.float32))
        super()._finish_construction()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self.offset is not None:
            own, errors = self._start_mark(), rest[-1]
            for key in [key for key in state if key.startswith(prefix + _START_MARK)]:
                del state[key]
                if key != prefix + own:
                    errors.append(
                        f"{prefix}offset was learned from other starting values than this {type(self).__name__}'s, and "
                        f"would give other features here. Build it with the arguments that it was trained with. To "
                        f"apply the offsets all the same, delete the key {key!r}."
                    )
                    state[prefix + "offset"] = self.offset
            # States of 0.3 and earlier have no mark.
            if (mark := self._buffers.get(own)) is not None:
                state[prefix + own] = torch.zeros_like(mark, device=state.get(prefix + "offset", mark).device)
        super()._load_from_state_dict(state, prefix, *rest)


def is_customized(module: BaseModule, if_unknown: bool = True) -> bool:
    """Whether calling it runs someone else's code: hooks, or a `forward` of its class or of the instance."""
    return (
        getattr(type(module), "_has_own_forward", True) or "forward" in module.__dict__ or has_hooks(module, if_unknown)
    )


def is_built_in(module: BaseModule) -> bool:
    """Whether it is of one of our classes, and does just what that class does."""
    return module._is_ours and not is_customized(module) and "transform" not in module.__dict__
