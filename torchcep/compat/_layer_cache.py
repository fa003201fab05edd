"""Building a layer costs more than a call does. So functions keep theirs, and some constructors their recent work."""

import functools
import hashlib
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ..modules.base import BaseModule
from ..ops.runtime.modes import is_plain_eager, outside_any_mode
from ..ops.runtime.torch_internals import specialized, with_static_shape
from ._layer import Extras

Layer = TypeVar("Layer", bound=BaseModule)
Constructor = TypeVar("Constructor", bound=Callable[..., None])

_MOST_REMEMBERED = 4
# A compiled graph finds its layer here, by name. There is one for each setting that was compiled.
_compiled_layers = SimpleNamespace()


def _build(kind: Any, device: torch.device, *names_and_values: Any) -> Any:
    arguments = dict(zip(names_and_values[::2], names_and_values[1::2], strict=True))
    # The result's type must not depend on the default type at the first call.
    return kind(**arguments).to(device, torch.float32)


@functools.lru_cache(maxsize=32, typed=True)
def _cached(*key: Any) -> Any:
    return outside_any_mode(_build, *key)


def _keep_for_compiled_graph(*key: Any) -> str:
    name = f"layer_{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}"
    if not hasattr(_compiled_layers, name):
        setattr(_compiled_layers, name, _build(*key))
    return name


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | str | torch.dtype)


def layer_for(kind: type[Layer], waveform: Any, arguments: dict[str, Any]) -> Layer:
    device = waveform.device if isinstance(waveform, Tensor) else torch.device("cpu")
    key: list[Any] = [kind, device, *(part for pair in arguments.items() for part in pair)]
    is_plain = all(map(_is_plain, arguments.values()))
    if torch.compiler.is_dynamo_compiling() and is_plain:
        return getattr(_compiled_layers, outside_any_mode(_keep_for_compiled_graph, *map(specialized, key)))
    # Fake tensors mix only with their like, which must not be kept.
    is_ordinary = type(waveform) in (Tensor, torch.nn.Parameter)
    return _cached(*key) if is_plain and is_ordinary else _build(*key)


def _is_plain_setting(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(_is_plain_setting, value.values()))
    return _is_plain(value) or value is torch.hann_window or value is torch.hamming_window


def _twin(value: Any, modules: dict[int, nn.Module]) -> Any:
    """It shares only what nobody changes in place. ``copy.deepcopy`` takes longer than building."""
    if isinstance(value, dict):
        return type(value)({key: _twin(item, modules) for key, item in value.items()}) if value else type(value)()
    if type(value) in (list, tuple, set):
        return type(value)([_twin(item, modules) for item in value])
    if isinstance(value, nn.Module):
        if id(value) not in modules:
            modules[id(value)] = object.__new__(type(value))
            vars(modules[id(value)]).update(_twin(vars(value), modules))
        return modules[id(value)]
    return with_static_shape(value.clone()) if type(value) is Tensor else value


def remembering(constructor: Constructor) -> Constructor:
    """For a layer that scripts build anew for each clip. Given the same plain arguments, it copies what it built."""
    recent: dict[str, dict[str, Any]] = {}

    @functools.wraps(constructor)
    def construct(self: BaseModule, *arguments: Any, **named: Any) -> None:
        is_plain = (
            self._is_ours and all(map(_is_plain_setting, (*arguments, named))) and not named.keys() & Extras._fields
        )
        if not (is_plain and is_plain_eager(()) and torch.get_default_device().type == "cpu"):
            return constructor(self, *arguments, **named)
        if (known := recent.get(key := repr((arguments, named, torch.get_default_dtype())))) is None:
            constructor(self, *arguments, **named)
            if len(recent) >= _MOST_REMEMBERED:
                recent.clear()
        with torch.inference_mode(False):
            if known is None:
                recent[key] = _twin(vars(self), {})
            else:
                vars(self).update(_twin(known, {}))

    return construct  # type: ignore[return-value]
