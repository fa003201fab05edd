"""Matrix products that keep float32's precision, whatever the model around them has asked of torch."""

import functools

import torch
from torch import Tensor

from .modes import is_recording_for_elsewhere
from .torch_internals import constant_under_compile

_TERMS_PER_SUM = 32


@constant_under_compile
def _rounds_factors(device_type: str) -> bool:
    """Whether ``torch.set_float32_matmul_precision``, or one of its kin, allows TF32 or bfloat16 here."""
    backend = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    return device_type in ("cuda", "cpu") and backend.matmul.fp32_precision not in ("ieee", "none")


def product(first: Tensor, second: Tensor) -> Tensor:
    """``first @ second``. Where the process allows TF32 or bfloat16 products, it is computed in float64."""
    is_rounded = first.dtype is torch.float32 and _rounds_factors("cpu" if first.is_cpu else first.device.type)
    if is_rounded and not is_recording_for_elsewhere():
        return (first.double() @ second.double()).float()
    return torch.bmm(first, second) if first.ndim == second.ndim == 3 else first @ second


def across_channels(matrix: Tensor, values: Tensor) -> Tensor:
    matrices = matrix.to(values.dtype).expand(values.shape[0], -1, -1)
    if matrix.shape[1] <= 2 * _TERMS_PER_SUM:
        return product(matrices, values)
    # One long float32 sum of like terms, such as decibels at their floor, drifts by tens of roundings.
    runs = (slice(first, first + _TERMS_PER_SUM) for first in range(0, matrix.shape[1], _TERMS_PER_SUM))
    return functools.reduce(torch.add, [product(matrices[:, :, run], values[:, run]) for run in runs])
