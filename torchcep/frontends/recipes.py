"""Recipes: front-ends as plain data. Configs and saved files share this form."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from .._checks import known_keys, suggestion
from ..stages.block import Block
from .options import DEFAULTS

MAX_BLOCKS = 128
_COMPAT = ("torchaudio", "kaldi", "librosa", "whisper", "htk")


def describe(value: Any) -> Any:
    if isinstance(value, Block):
        return {"type": value.kind, **describe(value.arguments())}
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [describe(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"{value!r} cannot be saved: arguments must be numbers, text, lists, tensors or stages.")


def find_kind(name: object) -> type[Block]:
    """Only classes that are already imported, or our own: a name in a file never imports anything else."""
    if str(name).partition(".")[0] in _COMPAT:
        importlib.import_module(f"torchcep.compat.{str(name).partition('.')[0]}")
    if not isinstance(name, str) or name not in Block.kinds or not _is_offered(name):
        offered = [kind for kind in Block.kinds if _is_offered(kind)]
        raise ValueError(
            f"type {name!r} is not known. Import a class of your own before using it. {suggestion(name, offered)}"
        )
    return Block.kinds[name]


def _is_offered(kind: str) -> bool:
    from .. import frontends, stages

    if "." in kind:
        return not kind.rpartition(".")[2].startswith("_") and not kind.startswith("torchcep.")
    return kind in (*frontends.__all__, *stages.__all__) and not kind.endswith(("Stage", "BaseFrontEnd"))


class _Builder:
    def __init__(self) -> None:
        self._blocks = 0

    def block(self, recipe: Any) -> Block:
        self._blocks += 1
        if self._blocks > MAX_BLOCKS:
            raise ValueError(f"The recipe has more than {MAX_BLOCKS} stages, which is the limit.")
        if isinstance(recipe, str):
            recipe = {"type": recipe}
        if not isinstance(recipe, Mapping) or "type" not in recipe:
            raise ValueError(f"Expected a name, or 'type: NAME' with its options, not {recipe!r}.")
        kind = find_kind(recipe["type"])
        arguments = {key: value for key, value in recipe.items() if key != "type"}
        parameters = list(inspect.signature(kind.__init__).parameters.values())[1:]
        named = [parameter.name for parameter in parameters if parameter.kind is not parameter.VAR_KEYWORD]
        rest = next((parameter.name for parameter in parameters if parameter.kind is parameter.VAR_KEYWORD), None)
        if rest in (None, "options"):
            known_keys(kind.kind, arguments, [*named, *(DEFAULTS if rest else ())])
        listed = next((parameter.name for parameter in parameters if parameter.kind is parameter.VAR_POSITIONAL), None)
        members = arguments.pop(listed, [])
        if not isinstance(members, list | tuple):
            raise ValueError(f"{listed} of {kind.kind} must be a list, not {members!r}.")
        return kind(*map(self.member, members), **{key: self.argument(value) for key, value in arguments.items()})

    def member(self, recipe: Any) -> Any:
        return [self.block(stage) for stage in recipe] if isinstance(recipe, list | tuple) else self.block(recipe)

    def argument(self, value: Any) -> Any:
        return self.block(value) if isinstance(value, Mapping) and "type" in value else value


def build(recipe: Any) -> Block:
    if isinstance(recipe, Mapping) and "stages" in recipe:
        recipe = {"type": "FrontEnd", **recipe}
    return _Builder().block(recipe)
