"""Operations as text. A torch operator's schema has no records, so an operation reaches one as its ``repr``."""

import ast
import functools
from typing import Any, get_args

import torch

from ..reference.degradation.band_response import Spectrum
from ..reference.degradation.draws import DegradeSettings
from ..reference.moments import Spread
from ..reference.resampling import FilterShape
from ..runtime.torch_internals import constant_under_compile, specialized
from ..settings import FrameCounter, Settings
from .fused import Fused
from .offsets import BoundedValues, Triangles
from .operation import Operation
from .signals import SignalOperation
from .simulation import Drawing, Mixing
from .steps import Step
from .tail import Tail

_OPERATIONS = Fused, Tail, Drawing, Mixing, BoundedValues, Triangles, *get_args(SignalOperation)
_RECORDS = {
    record.__name__: record
    for record in (
        *_OPERATIONS,
        *get_args(Step),
        Settings,
        FrameCounter,
        Spread,
        DegradeSettings,
        Spectrum,
        FilterShape,
    )
}


def serialize(operation: Operation, may_hold_symbols: bool) -> str:
    """Under the compiler its numbers may be symbols. They become constants of the graph."""
    return _repr_of_tuples(_as_tuples(operation)) if may_hold_symbols else repr(operation)


def _as_tuples(value: Any) -> Any:
    """The compiler takes only plain tuples as constants. Each begins with the name of its class."""
    if not isinstance(value, tuple):
        return specialized(int(value) if isinstance(value, torch.SymInt) else value)
    return (type(value).__name__, *[_as_tuples(field) for field in value])


@constant_under_compile
def _repr_of_tuples(tuples: tuple[Any, ...]) -> str:
    def rebuilt(value: Any) -> Any:
        if not isinstance(value, tuple):
            return value
        fields = tuple(map(rebuilt, value[1:]))
        return _RECORDS[value[0]](*fields) if value[0] in _RECORDS else fields

    return repr(rebuilt(tuples))


@functools.lru_cache(maxsize=1024)
def deserialize(text: str) -> Operation:
    def value_of(node: Any) -> Any:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            return _RECORDS[node.func.id](*(value_of(keyword.value) for keyword in node.keywords))
        if isinstance(node, ast.Attribute):
            return getattr(torch, node.attr)
        return tuple(map(value_of, node.elts)) if isinstance(node, ast.Tuple) else ast.literal_eval(node)

    return value_of(ast.parse(text, mode="eval").body)
