"""The names by which configs and saved files know classes."""

from typing import Any

from .._checks import suggestion

CLASSES: dict[str, Any] = {}


def is_ours(definition: Any) -> bool:
    """Whether torchcep defines this class or function, and not a user."""
    return (getattr(definition, "__module__", None) or "").startswith("torchcep.")


def name_of(kind: type) -> str:
    """``MFCC`` or ``kaldi.MFCC`` for our classes, and the full path for a user's."""
    if not is_ours(kind):
        return f"{kind.__module__}.{kind.__qualname__}"
    package, _, module = kind.__module__.rpartition(".")
    return f"{module}.{kind.__name__}" if package == "torchcep.compat" else kind.__name__


def register(kind: type) -> None:
    if not (is_ours(kind) and kind.__name__.startswith("_")):
        CLASSES[name_of(kind)] = kind


def find_class(name: object) -> Any:
    """Only classes that are already imported: a name in a file never imports anything."""
    if not isinstance(name, str) or name not in CLASSES:
        raise ValueError(
            f"type {name!r} is not known. Import a class of your own before using it. {suggestion(name, CLASSES)}"
        )
    return CLASSES[name]
