"""Working with a size, which is an int in eager mode, a symbol in an export, and a tensor in a trace."""

import math
from typing import Any

import torch
from torch import Tensor

from .torch_internals import is_surely


def at_least(size: Any, least: int) -> Any:
    if isinstance(size, Tensor):
        return size.clamp_min(least)
    # Few runtimes have a maximum of sizes, so it is left out where the dimension's declared range settles it.
    return size if is_surely(size >= least) else torch.sym_max(size, least)


def at_most(size: Any, most: int) -> Any:
    if isinstance(size, Tensor):
        return size.clamp_max(most)
    return size if is_surely(size <= most) else torch.sym_min(size, most)


def reshaped(values: Tensor, *shape: Any) -> Tensor:
    """``values.reshape(shape)``, in the steps that torch.export takes with no condition on a free length."""
    if not any(isinstance(size, torch.SymInt) for size in shape[1:]):
        return values.reshape(shape)
    return values.reshape(-1).reshape(math.prod(shape[:-1]), shape[-1]).reshape(shape)


def next_power_of_two(size: int) -> int:
    return 1 << (size - 1).bit_length()
