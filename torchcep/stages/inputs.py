"""What stages and front-ends do with their input before any work."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..ops.backends import needs_plain_torch

_NOTHING_TO_DO = nullcontext()
_WHOLE_TYPES = (torch.int64, torch.int32, torch.int16, torch.int8, torch.uint8)


def whole_lengths(lengths: Any) -> Tensor:
    """Lengths as int64, refused where they are known to be negative."""
    if not isinstance(lengths, Tensor):
        lengths = torch.as_tensor(lengths, device="cpu")
    if lengths.dtype not in _WHOLE_TYPES:
        raise TypeError(f"lengths must be whole numbers, not {lengths.dtype}. Give counts, not fractions of the batch.")
    if _can_read(lengths) and (shortest := int(lengths.min())) < 0:
        raise ValueError(f"lengths must not be negative, but one is {shortest}.")
    return lengths.long()


def _can_read(lengths: Tensor) -> bool:
    """Reading from a GPU would make the host wait, and a graph under construction has no values."""
    if torch.compiler.is_compiling() or needs_plain_torch():
        return False
    return lengths.is_cpu and type(lengths) is Tensor and lengths.numel() > 0


def flat_lengths(lengths: Any, signal: Tensor, item_dims: int, unit: str) -> Tensor:
    """One length for each item of `signal`, on its device. Those that cannot be read are clamped instead."""
    lengths, items, size = whole_lengths(lengths), signal.shape[:-item_dims], signal.shape[-1]
    if lengths.shape != items:
        if lengths.shape != items[: lengths.ndim] or lengths.ndim == 0:
            raise ValueError(
                f"lengths has shape {tuple(lengths.shape)}, but input of shape {tuple(signal.shape)} "
                f"needs one length for each item, in shape {tuple(items)}."
            )
        # The channels of a clip share its length.
        lengths = lengths.view(lengths.shape + (1,) * (len(items) - lengths.ndim)).expand(items)
    if not _can_read(lengths):
        lengths = torch.minimum(lengths.clamp_min(0), torch.ones_like(lengths) * size)
    elif (longest := int(lengths.max())) > size:
        raise ValueError(f"lengths holds {longest}, which is too long: the input has only {size} {unit}.")
    return lengths.reshape(-1).to(signal.device, non_blocking=lengths.is_cpu)


def full_precision(signal: Tensor) -> AbstractContextManager[Any]:
    """Switches autocast off."""
    if torch._C._is_any_autocast_enabled() and not signal.is_meta:
        return torch.autocast(signal.device.type, enabled=False)
    return _NOTHING_TO_DO
