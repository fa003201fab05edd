"""Loads the C++ extension. Its functions take addresses, so each launcher checks every shape first."""

import os
from collections.abc import Sequence
from itertools import repeat
from typing import Any

import torch
from torch import Tensor

from ...._checks import choice
from ...settings import CPU, dense

Shape = tuple[int, ...]
# As many as a tail may have tables.
FLOATS = (torch.float32,) * 4096

kernel: Any
try:
    from . import _kernel  # type: ignore[attr-defined]

    kernel, missing = _kernel, None
except ImportError as error:
    kernel = None
    # On Windows pip fetches the compiler itself, unless it is told to build without isolation.
    _compiler = "the package ziglang" if os.name == "nt" else "a C++17 compiler"
    missing = f"the C++ kernel was not built ({error}); install {_compiler}, then reinstall torchcep"

INSTRUCTION_SETS: tuple[str, ...] = kernel.instruction_sets() if kernel else ()
# The index of the one in use.
selected = 0


def select_instruction_set(name: str) -> None:
    global selected
    selected = INSTRUCTION_SETS.index(choice("TORCHCEP_ISA", name, INSTRUCTION_SETS))


def instruction_set() -> str:
    return INSTRUCTION_SETS[selected]


if kernel and os.environ.get("TORCHCEP_ISA"):
    select_instruction_set(os.environ["TORCHCEP_ISA"])


def sequences(values: Tensor, lengths: Tensor | None) -> tuple[int, ...]:
    """The C++'s `Sequences`, for a contiguous float32 ``(batch, channels, frames)`` and contiguous int64 lengths."""
    return values.data_ptr(), 0 if lengths is None else lengths.data_ptr(), *values.shape


def as_dense(tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype = torch.float32) -> Tensor:
    return tensor.to("cpu", dtype).expand(shape).contiguous()


def dense_batch(values: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None]:
    return as_dense(values, values.shape), None if lengths is None else as_dense(lengths, values.shape[:1], torch.int64)


def in_order(values: Tensor, time_major: bool) -> Tensor:
    """A float32 ``(batch, channels, frames)`` that is contiguous, or whose transpose is if it is `time_major`."""
    values = values.to("cpu", torch.float32).resolve_neg()
    return values.mT.contiguous().mT if time_major else values.contiguous()


def checked_floats(tensors: Sequence[Tensor], shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    return [dense("An input", tensor, shape, torch.float32, CPU) for tensor, shape in zip(tensors, shapes, strict=True)]


def addresses(
    tensors: list[Any], shapes: tuple[Shape, ...], types: tuple[torch.dtype, ...] = FLOATS, names: Sequence[str] = ()
) -> tuple[int, ...]:
    """Of CPU tensors with these shapes and types; 0 for None. Any that is not dense is replaced in the list."""
    if (found := kernel.addresses(tensors, shapes, types)) is not None:
        return found
    tensors[:] = [
        None if tensor is None else dense(name, tensor, shape, dtype, CPU)
        for tensor, shape, dtype, name in zip(tensors, shapes, types, names or repeat("An input"), strict=False)
    ]
    return kernel.addresses(tensors, shapes, types)


def product(first: Tensor, second: Tensor) -> Tensor:
    (rows, terms), columns, factors = first.shape, second.shape[1], [first, second]
    out = first.new_empty(rows, columns)
    kernel.product(addresses(factors, ((rows, terms), (terms, columns))), out.data_ptr(), rows, terms, columns)
    return out
