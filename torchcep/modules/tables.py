"""Constant tables: windows, filters and matrices that no checkpoint holds, and that no other tool may touch."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from ..ops.runtime.modes import mutate_outside_graph
from ..ops.runtime.torch_internals import with_static_shape
from .casting import PLACEMENT, FullPrecisionModule
from .changes import renew

# An empty table, which shows where the tables are even in a module that has no other.
MARKER = "_table_marker"


class TableModule(FullPrecisionModule):
    """Tables are plain attributes, because other tools empty, average and cast a module's buffers.

    They follow the placement buffer instead: at once where the module is told of a move, and else at the next call.
    Each keeps a float64 original on the host, so a cast or a visit to ``meta`` loses nothing.
    """

    _table_marker: Tensor

    def __init__(self) -> None:
        super().__init__()
        self._originals: dict[str, np.ndarray] = {}
        self.register_table(MARKER, np.zeros(0))

    def register_table(self, name: str, values: ArrayLike) -> None:
        """Adds a constant tensor as an attribute. It follows the module to any device, and is not in ``state_dict``.

        Args:
            name: The attribute's name.
            values: Floats, which become float32 (float64 after ``.double()``); or whole numbers, which become int64.
        """
        original = np.array(values.detach().cpu() if isinstance(values, Tensor) else values)
        # Replicas and shallow copies share the dictionary, so it is replaced and never changed.
        self._originals = {**self._originals, name: original}
        with torch.inference_mode(False):
            self.__dict__[name] = _as_tensor(original, self._table_dtype(original), self._get_placement().device)
        renew()

    def table(self, name: str) -> np.ndarray:
        """A table's values in float64, read-only.

        Args:
            name: The name under which it was registered.
        """
        values = self._table_values(name).view()
        values.flags.writeable = False
        return values

    def _table_dtype(self, original: np.ndarray) -> torch.dtype:
        if original.dtype.kind != "f":
            return torch.int64
        return torch.float64 if self._get_placement().dtype is torch.float64 else torch.float32

    def _table_values(self, name: str) -> np.ndarray:
        """The original; or, if the tensor has been edited or made a parameter, what it now holds."""
        original, tensor = self._originals.get(name), getattr(self, name, None)
        if not isinstance(tensor, Tensor):
            raise KeyError(f"{type(self).__name__} has no table {name!r}.")
        if original is not None and holds(tensor, original):
            return original
        values = tensor.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy().copy()

    def _place_tables(self, device: torch.device) -> None:
        for name, original in self._originals.items():
            tensor, dtype = self.__dict__[name], self._table_dtype(original)
            if tensor.device == device and tensor.dtype is dtype:
                continue
            with torch.inference_mode(False):
                if tensor.dtype is dtype and not tensor.is_meta and device.type != "meta":
                    placed = with_static_shape(tensor.detach().to(device))
                else:
                    self._originals = {**self._originals, name: self._table_values(name)}
                    placed = _as_tensor(self._originals[name], dtype, device)
                self.__dict__[name] = placed.requires_grad_(tensor.requires_grad)
            renew()

    def _bring_tables_to(self, device: torch.device) -> None:
        """For a call whose input is elsewhere than the tables: a replica's, or one after a tool moved the buffers."""
        if self._table_marker.device != device:
            mutate_outside_graph(_place_all_tables, self, device)

    def _catch_up_with_placement(self) -> None:
        if not (placement := self._get_placement()).is_meta:
            self._bring_tables_to(placement.device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._place_tables(self._get_placement().device)
        return self

    def train(self, mode: bool = True) -> Self:
        # Loaders end with eval(), and a compiler should find the tables in place.
        self._catch_up_with_placement()
        return super().train(mode)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any) -> None:
        super()._load_from_state_dict(state, prefix, metadata, *rest)
        if metadata.get("assign_to_params_buffers") and (placement := self._get_placement()).is_meta:
            # A model built on "meta" takes its tensors from the checkpoint, which holds no tables.
            device = next((value.device for value in state.values() if isinstance(value, Tensor)), torch.device("cpu"))
            self._buffers[PLACEMENT] = torch.empty_like(placement, device=device)
            self._place_tables(device)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.__dict__.get("_originals", ()):
            super().__setattr__(name, value)
        elif isinstance(value, nn.Parameter):
            delattr(self, name)
            super().__setattr__(name, value)
        elif not isinstance(value, Tensor):
            raise TypeError(f"{type(self).__name__}.{name} is a table, so it must be a tensor, not {value!r}.")
        else:
            self.__dict__[name] = value
            renew()

    def __delattr__(self, name: str) -> None:
        super().__delattr__(name)
        self._originals = {key: values for key, values in self._originals.items() if key != name}

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        if name in self.__dict__.get("_originals", ()):
            delattr(self, name)
        super().register_buffer(name, tensor, persistent)


def _as_tensor(values: np.ndarray, dtype: torch.dtype, device: torch.device) -> Tensor:
    return with_static_shape(torch.tensor(values.copy(order="C"), dtype=dtype, device=device))


def holds(tensor: Tensor, original: np.ndarray) -> bool:
    """Whether a table is unedited."""
    return tensor.is_meta or torch.equal(tensor.detach().cpu(), _as_tensor(original, tensor.dtype, torch.device("cpu")))


def _place_all_tables(root: nn.Module, device: torch.device) -> None:
    for module in root.modules():
        if isinstance(module, TableModule):
            module._place_tables(device)
