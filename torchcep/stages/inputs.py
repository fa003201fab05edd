"""What stages and front-ends do with their input before any work."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..ops.runtime.modes import has_values, is_recording_graph
from ..ops.runtime.torch_internals import is_any_autocast_enabled

_NOTHING_TO_DO = nullcontext()


def whole_lengths(lengths: Any) -> Tensor:
    """Lengths as int64, refused where they are known to be negative."""
    if not isinstance(lengths, Tensor):
        lengths = torch.as_tensor(lengths, device="cpu")
    if lengths.dtype is not torch.int64:
        if lengths.dtype is torch.bool or lengths.is_floating_point() or lengths.is_complex():
            raise TypeError(
                f"lengths must be whole numbers, not {lengths.dtype}. Give counts, not fractions of the batch."
            )
        lengths = lengths.long()
    if _can_read(lengths) and (shortest := int(lengths.min())) < 0:
        raise ValueError(f"lengths must not be negative, but one is {shortest}.")
    return lengths


def _can_read(lengths: Tensor) -> bool:
    """Reading from a GPU would make the host wait."""
    return lengths.is_cpu and has_values(lengths) and lengths.numel() > 0


def flat_lengths(lengths: Any, signal: Tensor, item_dims: int, unit: str, *, copy: bool = True) -> Tensor:
    """One length for each item of `signal`, on its device. Those that cannot be read are clamped instead.

    They are a copy, made in one launch: backward reads them again, and callers often turn theirs into frame counts in
    place. Without `copy`, those already on the device are neither copied nor clamped.
    """
    lengths, items, size = whole_lengths(lengths), signal.shape[:-item_dims], signal.shape[-1]
    if lengths.shape != items:
        if lengths.shape != items[: lengths.ndim] or lengths.ndim == 0:
            raise ValueError(
                f"lengths has shape {tuple(lengths.shape)}, but input of shape {tuple(signal.shape)} "
                f"needs one length for each item, in shape {tuple(items)}."
            )
        # The channels of a clip share its length.
        lengths = lengths.view(lengths.shape + (1,) * (len(items) - lengths.ndim)).expand(items)
    lengths = lengths if len(items) == 1 else lengths.reshape(-1)
    if _can_read(lengths):
        if (longest := int(lengths.max())) > size:
            raise ValueError(f"lengths holds {longest}, which is too long: the input has only {size} {unit}.")
        return _moved(lengths, signal.device, copy=copy)
    if is_recording_graph():
        lengths = torch.minimum(lengths.clamp_min(0), torch.ones_like(lengths) * size)
    elif copy:
        lengths = lengths.clamp(0, size)
    return _moved(lengths, signal.device, copy=False)


def _moved(lengths: Tensor, device: torch.device, copy: bool) -> Tensor:
    """The values at the time of the call, whatever the caller then does to its tensor."""
    if not copy and lengths.device == device:
        return lengths
    if lengths.is_cpu and device.type == "cuda":
        # The host does not wait for this copy. CUDA would read pinned memory later, but it reads a clone's at once.
        return lengths.clone().to(device, non_blocking=True)
    return lengths.to(device, copy=copy)


def full_precision(signal: Tensor) -> AbstractContextManager[Any]:
    """Switches autocast off."""
    if is_any_autocast_enabled() and not signal.is_meta:
        return torch.autocast(signal.device.type, enabled=False)
    return _NOTHING_TO_DO


def refuse_labels_as_lengths(signal: Any, lengths: Any) -> None:
    """A loader of ``(audio, label)`` pairs looks like one of ``(audio, lengths)``, but its "padding" holds sound."""
    if lengths is None or not isinstance(signal, Tensor) or (counts := whole_lengths(lengths)).numel() == 0:
        return
    longest, size = int(counts.max()), signal.shape[-1]
    beyond = signal[..., longest:].nan_to_num()
    if (beyond != beyond[..., :1]).any():
        raise ValueError(
            f"The second item of a batch must be its lengths, but the longest is {longest} of {size}, and the rest is "
            "not padding. If these are labels, leave them out: [audio for audio, label in loader]. If they are "
            "lengths, cut the batch to its longest item."
        )


def announce_channels(root: torch.nn.Module, leading: Sequence[int]) -> None:
    """Stages see a flat batch. Those that tie channels are told here that its last leading dimension holds them."""
    for module in root.modules():
        if hasattr(type(module), "_expect_channels"):
            module._expect_channels(math.prod(leading), leading[-1])  # type: ignore[operator]
