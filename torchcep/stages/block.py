"""The base of every module here: constant tables that survive casts, and a record of the constructor's arguments."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

HALF_TYPES = (torch.float16, torch.bfloat16)


def as_array(name: str, values: Any, dimensions: tuple[int, ...] = (1,)) -> np.ndarray:
    """A float64 copy of a tensor or a list of finite numbers."""
    if isinstance(values, Tensor):
        if values.is_meta:
            raise ValueError(f"{name} is a meta tensor, which has no values. Build it on the CPU.")
        values = values.detach().cpu().double().numpy()
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numbers, not {values!r}.") from None
    if array.ndim not in dimensions or array.size == 0 or not np.isfinite(array).all():
        ranks = " or ".join(map(str, dimensions))
        raise ValueError(f"{name} must be finite numbers in {ranks} dimension(s); its shape is {array.shape}.")
    return array


def snapshot(value: Any) -> Any:
    """A copy of an argument that the caller's later changes, and the caller's autograd graph, cannot reach."""
    if isinstance(value, Tensor | np.ndarray):
        return value.detach().clone() if isinstance(value, Tensor) else value.copy()
    if isinstance(value, dict):
        return {key: snapshot(item) for key, item in value.items()}
    return [snapshot(item) for item in value] if isinstance(value, list | tuple) else value


class Block(nn.Module):
    """Tables are kept in float64 and out of ``state_dict``. A cast to half leaves tables and parameters in float32."""

    kinds: ClassVar[dict[str, type["Block"]]] = {}
    kind: ClassVar[str]
    _call: tuple[list[Any], dict[str, Any]]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        package, _, module = cls.__module__.rpartition(".")
        if package in ("torchcep.stages", "torchcep.frontends"):
            cls.kind = cls.__name__
        else:
            cls.kind = f"{module if package == 'torchcep.compat' else cls.__module__}.{cls.__qualname__}"
        Block.kinds[cls.kind] = cls

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        block = super().__new__(cls)
        block.__dict__["_call"] = snapshot(args), snapshot(kwargs)
        return block

    def __init__(self) -> None:
        super().__init__()
        self._masters: dict[str, np.ndarray] = {}
        self._cast_to = torch.float32

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments by name, defaults included, so that a recipe outlives a change of default."""
        signature = inspect.signature(type(self).__init__)
        bound = signature.bind(self, *self._call[0], **self._call[1])
        bound.apply_defaults()
        named: dict[str, Any] = {}
        for name, value in list(bound.arguments.items())[1:]:
            named.update(value if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD else {name: value})
        return named

    def register_table(self, name: str, values: ArrayLike) -> None:
        """Adds a constant tensor, which follows the module to any device."""
        self._masters[name] = np.array(values)
        self._place_table(name, torch.get_default_device())

    def table(self, name: str) -> np.ndarray:
        """The float64 original of a table."""
        return self._masters[name]

    def _place_table(self, name: str, device: torch.device) -> None:
        master = self._masters[name]
        dtype = torch.promote_types(self._cast_to, torch.float32) if master.dtype.kind == "f" else torch.int64
        # A table first made under inference mode could not be used in training.
        with torch.inference_mode(False):
            self.register_buffer(name, torch.tensor(master, dtype=dtype, device=device).contiguous(), persistent=False)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_precision(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return tensor.to(moved.device, torch.float32) if moved.dtype in HALF_TYPES else moved

        self._cast_to = fn(torch.empty(0, dtype=self._cast_to, device="cpu")).dtype
        before = dict(self._buffers)
        super()._apply(keep_precision, recurse)
        for name in self._masters:
            table = self.get_buffer(name)
            if table is not before[name]:
                self._place_table(name, table.device)
        return self

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *rest: Any) -> None:
        super()._load_from_state_dict(state, prefix, metadata, *rest)
        if metadata.get("assign_to_params_buffers"):
            # A model built on "meta" takes its tensors from the checkpoint, which holds no tables.
            device = next((value.device for value in state.values() if isinstance(value, Tensor)), torch.device("cpu"))
            for name in self._masters:
                if self.get_buffer(name).is_meta:
                    self._place_table(name, device)

    def reset_parameters(self) -> None:
        """Returns to the starting values. Every parameter here is an offset from them."""
        for parameter in self.parameters():
            nn.init.zeros_(parameter)

    def extra_repr(self) -> str:
        plain = {name: value for name, value in Block.arguments(self).items() if isinstance(value, int | float | str)}
        return ", ".join(f"{name}={value!r}" for name, value in plain.items())
