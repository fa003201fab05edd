"""The one check of whether some modules are still as they were."""

import ctypes
import operator
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

from torch import Tensor, nn

from ..ops.kernels.cpu import native
from ..ops.runtime.torch_internals import hook_tables

_requires_grad = operator.attrgetter("requires_grad")


def _values_of(tables: Iterable[dict[Any, Any]]) -> tuple[Any, ...]:
    return tuple(chain.from_iterable(map(dict.values, tables)))


def _have_values(tables: tuple[dict[Any, Any], ...], values: tuple[Any, ...]) -> bool:
    """Whether the dictionaries' values are, in order, these very objects. The C++ does the same."""
    present = _values_of(tables)
    return len(present) == len(values) and all(map(operator.is_, present, values))


class Watch:
    """Notices a new attribute, submodule, tensor or hook, however it was put there, since it compares by identity.

    It notices too when a tensor gets other memory, another shape or another ``requires_grad``. Of the `owner` it
    watches neither the hooks nor the submodules' insides.
    """

    def __init__(self, owner: nn.Module, modules: Sequence[nn.Module]) -> None:
        attributes = [vars(module) for module in (owner, *modules)]
        tables = [table for own in attributes for table in (own, own["_modules"], own["_parameters"], own["_buffers"])]
        # Only dictionaries themselves show their contents this way, and some tools put other mappings in their place.
        self.is_possible = all(isinstance(table, dict) for table in tables)
        self._tables = (*tables, *(table for module in modules for table in hook_tables(module)))
        self._values = _values_of(self._tables) if self.is_possible else ()
        self._have_values = _have_values if native.kernel is None else native.kernel.have_values
        self.tensors = [value for value in self._values if isinstance(value, Tensor) and value.numel()]
        self._aliases = [tensor.detach() for tensor in self.tensors]
        self._flags = list(map(_requires_grad, self.tensors))
        self._compared: list[Tensor] = []

    def holds(self, tensor: Tensor) -> bool:
        """Whether it is one of the modules' own tensors, and not a value that was computed from them."""
        return any(tensor is own for own in self.tensors)

    def compare_values(self, tensors: Iterable[Tensor]) -> None:
        """Also watches the bytes of contiguous CPU tensors: an edit through ``.data`` or NumPy leaves no trace."""
        self._compared += tensors
        self._sizes = [tensor.nbytes for tensor in self._compared]
        self._contents = self._read()

    def _read(self) -> list[bytes]:
        return list(map(ctypes.string_at, map(Tensor.data_ptr, self._compared), self._sizes))

    def is_unchanged(self) -> bool:
        return (
            self._have_values(self._tables, self._values)
            and all(map(Tensor.is_set_to, self.tensors, self._aliases))
            and list(map(_requires_grad, self.tensors)) == self._flags
            and (not self._compared or self._read() == self._contents)
        )
