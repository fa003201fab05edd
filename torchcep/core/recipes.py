"""Recipes: front-ends as plain data. Configs and saved files share this form."""

from collections.abc import Mapping
from typing import Any, get_args

import numpy as np
import torch
from torch import Tensor

from .._checks import known_keys
from ..modules.arguments import as_call, parameters_of
from ..modules.base import BaseModule
from ..modules.registry import find_class, is_ours, name_of
from .options import Options

MAX_MODULES = 128
# "type" names the class, so an argument of that name goes by this key.
_TYPE_ARGUMENT = "type argument"


def describe(value: Any) -> Any:
    if isinstance(value, BaseModule):
        arguments = type(value).arguments(value)
        named = {_TYPE_ARGUMENT if name == "type" else name: item for name, item in arguments.items()}
        return {"type": name_of(type(value)), **describe(named)}
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, torch.dtype):
        return str(value).removeprefix("torch.")
    if isinstance(value, Mapping):
        return {key: describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"{value!r} cannot be saved: arguments must be numbers, text, lists, tensors or stages.")


def _known_arguments(kind: type) -> list[str] | None:
    """A constructor's own, and those that its ``**options`` pass on. None where it may take any."""
    names: list[str] = []
    for owner in kind.__mro__:
        if "__init__" not in vars(owner):
            continue
        parameters = parameters_of(owner)
        rest = next((each for each in parameters if each.kind is each.VAR_KEYWORD), None)
        names += [each.name for each in parameters if each is not rest]
        if rest is None or rest.name != "options":
            return names if rest is None else None
        if is_ours(owner):
            (declared,) = get_args(rest.annotation)
            # A named front-end passes its options on to FrontEnd, which has arguments of its own.
            if declared is not Options or name_of(owner) == "FrontEnd":
                return [*names, *declared.__annotations__]
    return None


class _Builder:
    def __init__(self) -> None:
        self._n_modules = 0

    def module(self, recipe: Any) -> BaseModule:
        self._n_modules += 1
        if self._n_modules > MAX_MODULES:
            raise ValueError(f"The recipe has more than {MAX_MODULES} stages, which is the limit.")
        if isinstance(recipe, str):
            recipe = {"type": recipe}
        if not isinstance(recipe, Mapping) or "type" not in recipe:
            raise ValueError(f"Expected a name, or 'type: NAME' with its options, not {recipe!r}.")
        kind = find_class(recipe["type"])
        arguments = {"type" if key == _TYPE_ARGUMENT else key: item for key, item in recipe.items() if key != "type"}
        if is_ours(kind):
            # Recipes of 0.2 and 0.3 hold it, though it never changed a result.
            arguments.pop("inplace", None)
        if (known := _known_arguments(kind)) is not None:
            known_keys(name_of(kind), arguments, known)
        lists = {each.name for each in parameters_of(kind) if each.kind is each.VAR_POSITIONAL}
        for name, value in arguments.items():
            if name in lists and not isinstance(value, list | tuple):
                raise ValueError(f"{name} of {name_of(kind)} must be a list, not {value!r}.")
            holds_stages = name in lists or (name == "stages" and is_ours(kind) and isinstance(value, list | tuple))
            arguments[name] = self._member(value) if holds_stages else self._argument(value)
        args, kwargs = as_call(kind, arguments)
        return kind(*args, **kwargs)

    def _member(self, recipe: Any) -> Any:
        if isinstance(recipe, list | tuple):
            return [self._member(stage) for stage in recipe]
        return recipe if isinstance(recipe, int | float | BaseModule) else self.module(recipe)

    def _argument(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._argument(item) for item in value]
        return self.module(value) if isinstance(value, Mapping) and "type" in value else value


def build(recipe: Any) -> BaseModule:
    if isinstance(recipe, Mapping) and "stages" in recipe:
        recipe = {"type": "FrontEnd", **recipe}
    return _Builder().module(recipe)
