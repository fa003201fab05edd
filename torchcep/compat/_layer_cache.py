"""The layers behind the functions, such as ``kaldi.fbank``. Building the tables costs more than a call does."""

import functools
import hashlib
from types import SimpleNamespace
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..modules.base import BaseModule
from ..ops.runtime.modes import outside_any_mode
from ..ops.runtime.torch_internals import specialized

Layer = TypeVar("Layer", bound=BaseModule)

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
