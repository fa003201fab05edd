"""A module's record of its constructor's arguments, and the guard that keeps that record true."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor, nn

from .earlier_defaults import earlier_defaults
from .registry import is_ours, name_of

_MISSING = object()
_SHOWN = int | float | str | torch.dtype

Call = tuple[list[Any], dict[str, Any]]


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


@functools.lru_cache(maxsize=256)
def _signature_of(constructor: Callable[..., None]) -> inspect.Signature:
    return inspect.Signature(list(inspect.signature(constructor).parameters.values())[1:])


def parameters_of(kind: Any) -> list[inspect.Parameter]:
    """Those of its constructor, without ``self``."""
    return list(_signature_of(kind.__init__).parameters.values())


def as_call(kind: type, named: Mapping[str, Any]) -> Call:
    """The call of a constructor with these arguments. A list such as ``*stages``, and all before it, go by position."""
    parameters, args, kwargs = parameters_of(kind), list[Any](), dict(named)
    has_list = any(each.kind is each.VAR_POSITIONAL and named.get(each.name) for each in parameters)
    for each in parameters:
        if each.kind is each.VAR_POSITIONAL:
            args += kwargs.pop(each.name, ())
        elif each.kind is each.POSITIONAL_ONLY or (has_list and each.kind is each.POSITIONAL_OR_KEYWORD):
            if each.name not in kwargs and each.default is each.empty:
                raise ValueError(f"{name_of(kind)} needs the option {each.name!r}.")
            args.append(kwargs.pop(each.name, each.default))
    return args, kwargs


def by_name(kind: Any, call: Call) -> dict[str, Any]:
    """The inverse of `as_call`."""
    signature, named = _signature_of(kind.__init__), dict[str, Any]()
    for name, value in signature.bind(*call[0], **call[1]).arguments.items():
        named.update(value if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD else {name: value})
    return named


def _finishing(owner: type, constructor: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(constructor)
    def construct(self: "RecordingModule", *args: Any, **kwargs: Any) -> None:
        is_outermost = type(self).__init__ is construct
        if earlier := earlier_defaults(owner):
            kwargs = {**earlier, **kwargs}
            if is_outermost:
                self._call = self._call[0], snapshot(kwargs)
        if is_ours(owner) and self._our_call is None:
            self._our_call = owner, self._call if is_outermost else (snapshot(args), snapshot(kwargs))
            with self._noting_what_is_built():
                constructor(self, *args, **kwargs)
        else:
            constructor(self, *args, **kwargs)
        if is_outermost:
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
    _call: Call
    # The outermost constructor of ours, which a user's subclass may have called, and that call.
    _our_call: tuple[type, Call] | None = None
    # The attributes that that constructor made, and the first values of its tables. A pickle need not hold them.
    _built: tuple[frozenset[str], dict[str, np.ndarray]] = frozenset(), {}
    _adjusted: dict[str, Any] = {}  # noqa: RUF012 (it is replaced, never changed)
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
            with self._noting_what_is_built() if is_ours(type(self)) else nullcontext():
                yield
        finally:
            self._is_built = was_built

    @contextmanager
    def _noting_what_is_built(self) -> Iterator[None]:
        names, tables = set(vars(self)), set(vars(self).get("_originals", ()))
        yield
        new_tables = {name: values for name, values in vars(self)["_originals"].items() if name not in tables}
        self._built = self._built[0].union(vars(self).keys() - names), self._built[1] | new_tables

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
        parameters = parameters_of(type(self))
        named = self._default_arguments() | {each.name: () for each in parameters if each.kind is each.VAR_POSITIONAL}
        named |= by_name(type(self), self._call)
        return {each.name: named[each.name] for each in parameters if each.name in named} | named | self._adjusted

    def _replace_arguments(self, **resolved: Any) -> None:
        """For arguments of our constructor that may hold a function, which could be neither pickled nor saved."""
        assert self._our_call is not None
        owner, call = self._our_call
        self._our_call = owner, as_call(owner, by_name(owner, call) | resolved)
        # A subclass's constructor need not have these arguments.
        if resolved.keys() <= (arguments := self.arguments()).keys():
            self._call = [], arguments | resolved

    def extra_repr(self) -> str:
        named = {each.name for each in parameters_of(type(self))}.union(self._given_by_name(), self._adjusted)
        shown = ((name, value) for name, value in RecordingModule.arguments(self).items() if name in named)
        return ", ".join(f"{name}={value!r}" for name, value in shown if isinstance(value, _SHOWN))
