"""The names by which configs and saved files know classes."""

from typing import Any

from .._checks import suggestion
from .._whole_package import load_whole_package

CLASSES: dict[str, Any] = {}
# With the internal ones, which only a pickle may name.
OUR_CLASSES: dict[str, Any] = {}


def is_ours(definition: Any) -> bool:
    """Whether torchcep defines this class or function, and not a user."""
    return (getattr(definition, "__module__", None) or "").startswith("torchcep.")


def name_of(kind: type) -> str:
    """``MFCC`` or ``kaldi.MFCC`` for our classes, and the full path for a user's."""
    if not is_ours(kind):
        return f"{kind.__module__}.{kind.__qualname__}"
    path = kind.__module__.removeprefix("torchcep.").split(".")
    return f"{path[1]}.{kind.__name__}" if path[0] == "compat" else kind.__name__


def register(kind: type, is_internal: bool) -> None:
    if is_ours(kind):
        OUR_CLASSES[name_of(kind)] = kind
    # FSDP and the exporter make subclasses of their own.
    is_hidden = kind.__name__.startswith("_") if is_ours(kind) else kind.__module__.startswith("torch.")
    if not (is_internal or is_hidden):
        CLASSES[name_of(kind)] = kind


def find_class(name: object) -> Any:
    """Only classes that are already imported: a name in a file never imports anything."""
    load_whole_package()
    if not isinstance(name, str) or name not in CLASSES:
        raise ValueError(
            f"type {name!r} is not known. Import a class of your own before using it. {suggestion(name, CLASSES)}"
        )
    return CLASSES[name]
