"""A pickled module holds a recipe, and not our attributes, so that those may change freely.

It names only `blank` and `restore`, which must keep their names and this module's. Its contents are a dict:

- ``version``;
- ``class`` and ``arguments``: the outermost constructor of ours, and its arguments with every default resolved;
- ``training``, ``parameters``, ``buffers`` and ``modules``;
- ``tables``: those that the constructor does not give, each as a tensor and its float64 values;
- ``attributes``: what the user or another tool added, hooks included, and the class's `_kept_in_pickles`.
"""

import copy
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import torch
from torch import nn
from torch.nn.utils import parametrize

from .._whole_package import load_whole_package
from .arguments import Call, RecordingModule, as_call, by_name
from .registry import OUR_CLASSES, is_ours, name_of
from .tables import TableModule, holds

PICKLE_VERSION = 4
# Turns the attributes that a release up to 0.3 pickled into today's. torchcep/_migrations sets it.
UPGRADES: dict[str, Callable[[type, dict[str, Any]], dict[str, Any]]] = {}

_CONTAINERS = {"parameters": "_parameters", "buffers": "_buffers", "modules": "_modules"}
_OF_ANY_MODULE = {name: value for name, value in vars(nn.Module()).items() if name not in _CONTAINERS.values()}
_BOOKKEEPING = frozenset({"training", "_originals", "_is_built", "_built", "_our_call", *_CONTAINERS.values()})


class PickledAsRecipe(RecordingModule, TableModule):
    # Attributes that our constructor makes, but whose values its arguments do not settle. Subclasses add to it.
    _kept_in_pickles: ClassVar[frozenset[str]] = frozenset()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if not (args or kwargs):
            # An old pickle may be about to name a module that only the migrations still have.
            load_whole_package()
        return super().__new__(cls, *args, **kwargs)

    @classmethod
    def _call_to_rebuild(cls, call: Call) -> Call:
        """Without the arguments that make the constructor read files, or change a submodule."""
        return call

    def _finish_rebuilding(self, kept: Mapping[str, Any]) -> None:
        """Repeats what was done to the module after its construction, given the pickled attributes."""

    def __reduce__(self) -> tuple[Any, ...]:
        assert self._our_call is not None
        kind, (owner, call) = type(self), self._our_call
        if is_ours(kind):
            owner, call = kind, as_call(kind, kind.arguments(self))
        recipe = {"class": name_of(owner), "arguments": by_name(owner, self._call_to_rebuild(call))}
        contents = {"version": PICKLE_VERSION, **recipe, **changes_of(kind, self.__getstate__(), self._built)}
        return blank, (name_of(kind) if is_ours(kind) else kind,), contents, None, None, restore

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_built" not in state:
            load_whole_package()
            state = UPGRADES["module"](type(self), dict(state))
        super().__setstate__(state)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__setstate__(self.__getstate__())
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        # torch refuses to give the state of a parametrized module, lest it be pickled.
        state = vars(self) if parametrize.is_parametrized(self) else self.__getstate__()
        twin.__setstate__(copy.deepcopy(state, memo))
        return twin


def changes_of(kind: Any, state: Mapping[str, Any], built: tuple[frozenset[str], Mapping[str, Any]]) -> dict[str, Any]:
    """What a module's attributes hold beyond what its constructor has `built`."""
    (names, first_values), originals = built, state["_originals"]
    kept = set[str]().union(*(vars(base).get("_kept_in_pickles", ()) for base in kind.__mro__))

    def is_kept(name: str, value: Any) -> bool:
        if name in _BOOKKEEPING or name in originals:
            return False
        if name in _OF_ANY_MODULE:
            return bool(value)
        if is_ours(kind):
            return name in kept or not (name in names or name == "_call")
        # A user's constructor may have set any public attribute.
        return name in kept or name not in names or not name.startswith("_")

    tables = {name: (state[name], values) for name, values in originals.items()}
    return {
        "training": state["training"],
        **{key: dict(state[name]) for key, name in _CONTAINERS.items()},
        "tables": {
            name: (tensor, values)
            for name, (tensor, values) in tables.items()
            if not holds(tensor, values) or tensor.requires_grad or values is not first_values.get(name)
        },
        "attributes": {name: value for name, value in state.items() if is_kept(name, value)},
    }


def rebuilt(kind: type, owner: Any, call: Call, kept: Mapping[str, Any]) -> PickledAsRecipe:
    """By the constructor of `owner`, which is `kind` or a base of it. It is in float32 on the CPU."""
    args, kwargs = owner._call_to_rebuild(call)
    module = owner.__new__(owner, *args, **kwargs) if owner is kind else owner.__new__(owner)
    dtype = torch.get_default_dtype()
    try:
        torch.set_default_dtype(torch.float32)
        with torch.device("cpu"), torch.inference_mode(False), warnings.catch_warnings(action="ignore"):
            module.__init__(*args, **kwargs)
            if is_ours(kind):
                module._finish_rebuilding(kept)
    finally:
        torch.set_default_dtype(dtype)
    if owner is not kind:
        module._our_call = owner, (args, kwargs)
    return module


def with_changes(module: PickledAsRecipe, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes of a rebuilt module, once it has the `changes_of` the pickled one."""
    state = vars(module)
    taken = {name for key in _CONTAINERS for name in changes[key]}
    originals = state["_originals"] | {name: values for name, (_, values) in changes["tables"].items()}
    device = changes["buffers"]["_placement"].device
    for name in taken.intersection(state):
        del state[name]
    state.update(
        changes["attributes"] | {name: tensor for name, (tensor, _) in changes["tables"].items()},
        training=changes["training"],
        _originals={name: values for name, values in originals.items() if name not in taken},
        _parameters=state["_parameters"] | changes["parameters"],
        _buffers={name: each.to(device) for name, each in state["_buffers"].items()} | changes["buffers"],
        _modules=changes["modules"],
    )
    module._place_tables(device)
    return state


def blank(kind: str | type) -> Any:
    load_whole_package()
    if isinstance(kind, str) and kind not in OUR_CLASSES:
        raise ValueError(f"This {kind} was pickled by a newer torchcep. Upgrade to open it.")
    return object.__new__(OUR_CLASSES[kind] if isinstance(kind, str) else kind)


def restore(module: PickledAsRecipe, contents: dict[str, Any]) -> None:
    if contents["version"] > PICKLE_VERSION:
        raise ValueError(f"This {type(module).__name__} was pickled by a newer torchcep. Upgrade to open it.")
    owner = OUR_CLASSES[contents["class"]]
    fresh = rebuilt(type(module), owner, as_call(owner, contents["arguments"]), contents["attributes"])
    module.__setstate__(with_changes(fresh, contents))


class Versioned:
    """For a stream or a streaming step, which pickles its attributes, with a version."""

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {**state, "_pickle_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("_pickle_version", 2)) > PICKLE_VERSION:
            raise ValueError(f"This {type(self).__name__} was pickled by a newer torchcep. Upgrade to open it.")
        if version < 3:
            load_whole_package()
            state = UPGRADES["stream"](type(self), state)
        getattr(super(), "__setstate__", vars(self).update)(state)
