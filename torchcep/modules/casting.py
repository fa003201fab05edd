"""Where a module is, what it was cast to, and why a cast to half rounds none of its values."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

HALF_TYPES = (torch.float16, torch.bfloat16)
FLOAT_TYPES = {"float16": torch.float16, "bfloat16": torch.bfloat16, "float32": torch.float32, "float64": torch.float64}
PLACEMENT = "_placement"


def checked_dtype(name: str, value: object) -> torch.dtype | None:
    """None, or a floating-point type, which a config gives by name."""
    dtype = FLOAT_TYPES.get(value.removeprefix("torch."), value) if isinstance(value, str) else value
    if dtype is not None and not (isinstance(dtype, torch.dtype) and dtype in FLOAT_TYPES.values()):
        raise ValueError(f"{name}={value!r} is not a floating-point type. Choose from: {', '.join(FLOAT_TYPES)}.")
    return dtype


class FullPrecisionModule(nn.Module):
    """A cast to half leaves everything inside in float32.

    A buffer of no elements records the device and the cast. Whatever moves or casts a model's buffers moves it too,
    and it has no values to lose.
    """

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer(PLACEMENT, torch.empty(0, dtype=torch.float32), persistent=False)

    def _get_placement(self) -> Tensor:
        return self._buffers[PLACEMENT]  # type: ignore[return-value]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        placement = self._get_placement()

        def keep_precision(tensor: Tensor) -> Tensor:
            if tensor is placement:
                return _moved_placement(placement, fn)
            moved = fn(tensor)
            if tensor.is_meta and not moved.is_meta:
                # Zeros say "at the starting values" and "not fitted", where leftover memory would pass for values.
                return torch.zeros_like(moved, dtype=torch.float32 if moved.dtype in HALF_TYPES else None)
            return tensor.to(moved.device, torch.float32) if moved.dtype in HALF_TYPES else moved

        return super()._apply(keep_precision, recurse)


def _moved_placement(placement: Tensor, move: Callable[[Tensor], Tensor]) -> Tensor:
    try:
        return move(placement)
    except NotImplementedError:
        if not placement.is_meta:
            raise
        # A loader that fills only what the checkpoint holds leaves it on "meta", from where torch copies nothing.
        return move(torch.empty(0, dtype=placement.dtype, device="cpu"))
