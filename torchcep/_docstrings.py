"""Completes docstrings, so that ``help()`` shows every argument and its default, and each is written only once.

Defaults come from the signature. An entry such as ``**options: Those of `Options`, but for `edges`.`` is replaced by
the entries of the classes that it names, less those that the docstring has itself.
"""

import inspect
import re
import sys
import textwrap
from collections.abc import Mapping
from typing import Any, TypeVar

Documented = TypeVar("Documented")

_SECTION = re.compile(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", re.MULTILINE)
_ENTRY = re.compile(r"^    (\**\w+): (.*(?:\n        .*)*)", re.MULTILINE)
_WIDTH = 100


def entries_of(definition: Any) -> dict[str, str]:
    """What its docstring says of each argument."""
    section = _SECTION.search(inspect.getdoc(definition) or "")
    return {name: " ".join(text.split()) for name, text in _ENTRY.findall(section[1] if section else "")}


def _defaults_of(definition: Any) -> dict[str, Any]:
    signature = inspect.signature(definition.__init__ if isinstance(definition, type) else definition)  # type: ignore[misc]
    return {name: each.default for name, each in signature.parameters.items() if each.default is not each.empty}


def _shown(value: Any) -> str:
    return f'"{value}"' if isinstance(value, str) else repr(value)


def _forwarded(text: str, module: str) -> dict[str, str]:
    sources, _, exceptions = text.partition("but for")
    entries: dict[str, str] = {}
    for source in re.findall(r"`(\w+)`", sources):
        entries = entries | entries_of(getattr(sys.modules[module], source))
    return {
        name: entry for name, entry in entries.items() if not name.startswith("*") and f"`{name}`" not in exceptions
    }


def documented(definition: Documented, defaults: Mapping[str, Any] | None = None) -> Documented:
    """Completes a function's or a class's own docstring. A ``TypedDict`` has no signature, so it needs `defaults`."""
    docstring = inspect.cleandoc(definition.__doc__ or "")
    if not (section := _SECTION.search(docstring)):
        return definition
    entries, defaults = entries_of(definition), _defaults_of(definition) if defaults is None else defaults
    for name, text in list(entries.items()):
        if name.startswith("**"):
            del entries[name]
            entries |= {
                key: each for key, each in _forwarded(text, definition.__module__).items() if key not in entries
            }
        elif name in defaults and "default" not in text.lower():
            entries[name] = f"{text} Default: ``{_shown(defaults[name])}``."
    wrapper = textwrap.TextWrapper(_WIDTH, "    ", "        ", break_long_words=False, break_on_hyphens=False)
    lines = "".join(wrapper.fill(f"{name}: {text}") + "\n" for name, text in entries.items())
    definition.__doc__ = docstring[: section.start(1)] + lines + docstring[section.end(1) :]
    return definition
