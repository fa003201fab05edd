"""Checks that ``help()`` is enough to use each public name. `make lint` runs it.

- Every argument has an entry, every entry an argument, and every default is shown.
- A choice is a ``Literal``, and its entry names each value.
- A layer gives its shapes and an example.
"""

import inspect
import sys
import types
import typing
from collections.abc import Iterator
from typing import Any

import torch

import torchcep
import torchcep.compat.lhotse
from torchcep._docstrings import entries_of
from torchcep.core.stream import Stream
from torchcep.modules.registry import is_ours

# Arguments whose text is a name or a path, and no choice.
FREE_TEXT = {"folder", "noises", "responses", "path", "path_or_dict", "run", "output_dtype"}
# Users meet their instances, and never call their constructors.
NOT_BUILT_BY_USERS = (torchcep.BaseFrontEnd, Stream, torchcep.compat.lhotse.ExtractorConfig)


def public_names(module: Any) -> Iterator[Any]:
    for name in module.__all__:
        member = getattr(module, name)
        if isinstance(member, types.ModuleType):
            yield from public_names(member)
        elif callable(member):
            yield member


def parameters(definition: Any) -> dict[str, inspect.Parameter]:
    if typing.is_typeddict(definition):
        kind, fields = inspect.Parameter.KEYWORD_ONLY, definition.__annotations__
        return {name: inspect.Parameter(name, kind, annotation=hint) for name, hint in fields.items()}
    function = definition.__init__ if inspect.isclass(definition) else definition
    return {name: each for name, each in inspect.signature(function).parameters.items() if name != "self"}


def alternatives(hint: Any) -> Iterator[Any]:
    """The types and the literal values that it allows."""
    if typing.get_origin(hint) in (typing.Union, types.UnionType, typing.Literal):
        for each in typing.get_args(hint):
            yield from alternatives(each)
    else:
        yield hint


def argument_faults(definition: Any, is_method: bool) -> Iterator[str]:
    declared = parameters(definition)
    entries = {name.lstrip("*"): text for name, text in entries_of(definition).items()}
    if not any(each.kind is each.VAR_KEYWORD for each in declared.values()):
        yield from (f"describes {name}, which it does not take" for name in entries if name not in declared)
    for name, each in declared.items():
        if each.kind is each.VAR_KEYWORD:
            if entries.keys() <= declared.keys():
                yield f"does not list what **{name} takes"
        elif name not in entries:
            yield f"does not describe {name}"
        elif not is_method:
            allowed = list(alternatives(each.annotation))
            if str in allowed and name not in FREE_TEXT:
                yield f"takes any str for {name}; make it a Literal"
            words = [f'"{value}"' for value in allowed if isinstance(value, str)]
            yield from (f"does not name {word} for {name}" for word in words if word not in entries[name])
            if each.default is not each.empty and "default" not in entries[name].lower():
                yield f"does not give the default of {name}"


def faults(definition: Any) -> Iterator[str]:
    if not definition.__doc__:
        yield "has no docstring"
    if definition not in NOT_BUILT_BY_USERS:
        yield from argument_faults(definition, is_method=False)
        if isinstance(definition, type) and issubclass(definition, torch.nn.Module):
            yield from (f"has no {part}" for part in ("Shape:", "Example:") if part not in (definition.__doc__ or ""))
    for name, method in inspect.getmembers(definition, inspect.isroutine) if isinstance(definition, type) else ():
        # An override with no docstring of its own shows that of its base.
        if not name.startswith("_") and is_ours(method) and method.__doc__:
            yield from (f"{name} {fault}" for fault in argument_faults(method, is_method=True))


if __name__ == "__main__":
    public = dict.fromkeys([*public_names(torchcep), *public_names(torchcep.compat.lhotse), Stream])
    found = [f"{each.__module__}.{each.__name__}: {fault}" for each in public for fault in faults(each)]
    print("\n".join(found) or f"All {len(public)} public names are documented in full.")
    sys.exit(bool(found))
