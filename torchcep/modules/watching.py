"""The one check of whether some modules are still as they were."""

import ctypes
import operator
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ..ops.kernels.cpu import native
from ..ops.runtime.modes import is_unobserved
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
        self._tables = (*tables, *(table for module in modules for table in hook_tables(module)))
        are_dictionaries = all(isinstance(table, dict) for table in self._tables)
        self._values = _values_of(self._tables) if are_dictionaries else ()
        self._have_values = _have_values if native.kernel is None else native.kernel.have_values
        tensors = [value for value in self._values if isinstance(value, Tensor)]
        # Some tools put mappings or tensors of their own in place, whose changes would not show.
        self.is_reliable = (
            are_dictionaries and is_unobserved(*tensors) and all(each.layout is torch.strided for each in tensors)
        )
        self.tensors = [tensor for tensor in tensors if self.is_reliable and tensor.numel()]
        self._aliases = [tensor.detach() for tensor in self.tensors]
        self._flags = list(map(_requires_grad, self.tensors))
        self._compared: list[Tensor] = []

    def holds(self, tensor: Tensor) -> bool:
        """Whether it is one of the modules' own tensors, and not a value that was computed from them."""
        return any(tensor is own for own in self.tensors)

    def compare_values(self, tensors: Iterable[Tensor]) -> None:
        """Also watches the bytes of contiguous CPU tensors: an edit through ``.data`` or NumPy leaves no trace."""
        self._compared += tensors
        self._addresses = list(map(Tensor.data_ptr, self._compared))
        self._memory = [(ctypes.c_char * each.nbytes).from_address(each.data_ptr()) for each in self._compared]
        self._contents = b"".join(self._memory)

    def _has_same_values(self) -> bool:
        # The addresses come first: `share_memory_` moves a tensor and all its aliases.
        return (
            list(map(Tensor.data_ptr, self._compared)) == self._addresses and b"".join(self._memory) == self._contents
        )

    def is_unchanged(self) -> bool:
        return (
            self._have_values(self._tables, self._values)
            and all(map(Tensor.is_set_to, self.tensors, self._aliases))
            and list(map(_requires_grad, self.tensors)) == self._flags
            and (not self._compared or self._has_same_values())
        )
