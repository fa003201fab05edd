"""A module's record of its constructor's arguments, and the guard that keeps that record true."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from .earlier_defaults import earlier_defaults
from .registry import is_ours

_MISSING = object()
_SHOWN = int | float | str | torch.dtype


def as_array(name: str, values: Any, dimensions: tuple[int, ...] = (1,), *, is_learned: bool = False) -> np.ndarray:
    """A float64 copy of a tensor or a list of finite numbers. They are the start of learning if it `is_learned`."""
    if isinstance(values, nn.Parameter) and values.requires_grad and not is_learned:
        raise TypeError(
            f"{name} is an nn.Parameter, but only its values would be copied, and it would never be trained. Pass "
            f"{name}.detach() to keep it fixed. To learn it, use the layer's own learn option, or assign it after "
            "building, as in frontend.window = parameter or frontend.filterbank.weights = parameter."
        )
    if isinstance(values, Tensor):
        if values.is_meta:
            raise ValueError(f"{name} is a meta tensor, which has no values. Build it on the CPU.")
        values = values.detach().cpu().double().numpy()
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numbers, not {values!r}.") from None
    if array.ndim not in dimensions or array.size == 0 or not np.isfinite(array).all():
        ranks = " or ".join(map(str, dimensions))
        raise ValueError(f"{name} must be finite numbers in {ranks} dimension(s); its shape is {array.shape}.")
    return array


def snapshot(value: Any) -> Any:
    """A copy of an argument that the caller's later changes, and the caller's autograd graph, cannot reach."""
    if isinstance(value, Tensor | np.ndarray):
        return value.detach().clone() if isinstance(value, Tensor) else value.copy()
    if isinstance(value, dict):
        return {key: snapshot(item) for key, item in value.items()}
    return [snapshot(item) for item in value] if isinstance(value, list | tuple) else value


def parameters_of(kind: type) -> list[inspect.Parameter]:
    """Those of its constructor, without ``self``."""
    return list(inspect.signature(kind.__init__).parameters.values())[1:]  # type: ignore[misc]


def _finishing(owner: type, constructor: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(constructor)
    def construct(self: "RecordingModule", *args: Any, **kwargs: Any) -> None:
        if earlier := earlier_defaults(owner):
            kwargs = {**earlier, **kwargs}
            if type(self).__init__ is construct:
                self._call = self._call[0], snapshot(kwargs)
        constructor(self, *args, **kwargs)
        if type(self).__init__ is construct:
            self._finish_construction()

    return construct


class RecordingModule(nn.Module):
    """Remembers how it was built, so that it can be shown and saved.

    Tables and sizes are worked out from the arguments once. Setting one later could have no effect, or an effect that
    saving loses, so it raises.
    """

    # What cannot be set, besides the arguments that our own constructors name. Subclasses add to it.
    _fixed_settings: ClassVar[frozenset[str]] = frozenset()
    # What can, because every call reads it. The record follows. Subclasses add to this too.
    _adjustable_settings: ClassVar[frozenset[str]] = frozenset()
    _call: tuple[list[Any], dict[str, Any]]
    _adjusted: dict[str, Any] = {}  # noqa: RUF012 (it is replaced, never changed)
    # The defaults of the release that first pickled it.
    _pickled_defaults: dict[str, Any] = {}  # noqa: RUF012 (likewise)
    _is_built = False

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if is_ours(cls):
            named = [
                each.name for each in parameters_of(cls) if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
            ]
            fixed, adjustable = (
                [vars(base).get(name, ()) for base in cls.__mro__]
                for name in ("_fixed_settings", "_adjustable_settings")
            )
            cls._adjustable_settings = frozenset().union(*adjustable)
            cls._fixed_settings = frozenset(named).union(*fixed) - cls._adjustable_settings
        if "__init__" in vars(cls):
            cls.__init__ = _finishing(cls, cls.__init__)  # type: ignore[method-assign]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        module = super().__new__(cls)
        module.__dict__["_call"] = snapshot(args), snapshot(kwargs)
        return module

    def _given_by_name(self) -> dict[str, Any]:
        _, kwargs = self._call
        return kwargs

    def _finish_construction(self) -> None:
        """Runs when the outermost constructor returns. Until then, a subclass may set what it likes."""
        self._is_built = True

    @contextmanager
    def _still_building(self) -> Iterator[None]:
        was_built, self._is_built = self._is_built, False
        try:
            yield
        finally:
            self._is_built = was_built

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_built and name in self._fixed_settings and not self._takes_effect(name, value):
            raise AttributeError(
                f"{type(self).__name__}.{name} is fixed once the module is built, so it cannot become {value!r}. "
                "Build a new one with that value, and copy what was learned with load_state_dict."
            )
        super().__setattr__(name, value)
        if self._is_built and name in self._adjustable_settings:
            self._adjusted = {**self._adjusted, name: getattr(self, name)}

    def _takes_effect(self, name: str, value: Any) -> bool:
        """Every call reads the tensors and the submodules afresh. Setting a value again changes nothing."""
        present = getattr(self, name, _MISSING)
        if isinstance(present, Tensor | nn.Module):
            return isinstance(value, Tensor | nn.Module)
        return isinstance(value, type(present)) and isinstance(value, int | float | str | None) and value == present

    def _default_arguments(self) -> dict[str, Any]:
        """A class of ours adds the defaults of its ``**options``."""
        return {each.name: each.default for each in parameters_of(type(self)) if each.default is not each.empty}

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments by name, defaults included, so that a recipe outlives a change of default."""
        signature, (args, kwargs) = inspect.Signature(parameters_of(type(self))), self._call
        named = self._default_arguments() | self._pickled_defaults
        named |= {name: () for name, each in signature.parameters.items() if each.kind is each.VAR_POSITIONAL}
        for name, value in signature.bind(*args, **kwargs).arguments.items():
            named.update(value if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD else {name: value})
        return {name: named[name] for name in signature.parameters if name in named} | named | self._adjusted

    def __getstate__(self) -> dict[str, Any]:
        # A default of a user's class may be something that does not pickle.
        defaults = self._default_arguments() if is_ours(type(self)) else {}
        return {**super().__getstate__(), "_pickled_defaults": defaults | self._pickled_defaults}

    def extra_repr(self) -> str:
        named = {each.name for each in parameters_of(type(self))}.union(self._given_by_name(), self._adjusted)
        shown = ((name, value) for name, value in RecordingModule.arguments(self).items() if name in named)
        return ", ".join(f"{name}={value!r}" for name, value in shown if isinstance(value, _SHOWN))
