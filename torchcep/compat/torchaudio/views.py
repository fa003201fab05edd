"""Stand-ins for submodules that another tool has and we do not, for code that reads their attributes."""

import inspect
from typing import Any, NoReturn


class View:
    """An attribute given as a method is worked out when it is read."""

    def __init__(self, name: str, **attributes: Any) -> None:
        self.__dict__.update(_name=name, _attributes=attributes)

    def __getattr__(self, name: str) -> Any:
        attributes = self.__dict__.get("_attributes", {})
        if name not in attributes:
            raise AttributeError(
                f"This stand-in for torchaudio's module has no {name!r}, only {', '.join(attributes)}."
            )
        value = attributes[name]
        return value() if inspect.ismethod(value) else value

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"{self._name}.{name} is fixed once the layer is built. Build a new one with that value.")

    def __call__(self, *arguments: Any, **options: Any) -> NoReturn:
        raise TypeError(f"{self._name} is fused into the layer that holds it, so it cannot be called by itself.")

    def __repr__(self) -> str:
        return f"<the settings of {self._name}>"
