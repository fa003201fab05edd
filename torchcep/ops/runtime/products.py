"""Matrix products that keep float32's precision, whatever the model around them has asked of torch."""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from .modes import is_recording_for_elsewhere
from .torch_internals import constant_under_compile, is_exporting

_TERMS_PER_SUM = 32
# float32 has 13 bits more than TF32.
_SPLITTER = 2.0**13


class _Graphs(threading.local):
    are_fast = False


_graphs = _Graphs()


@contextmanager
def fast_graphs() -> Iterator[None]:
    """A context in which this thread exports plain matrix products, for a runtime that keeps them in float32.

    By default each product is three, of the factors' high and low parts, so that the features stay right under TF32.
    """
    previous, _graphs.are_fast = _graphs.are_fast, True
    try:
        yield
    finally:
        _graphs.are_fast = previous


@constant_under_compile
def _are_graphs_fast() -> bool:
    return _graphs.are_fast


def _high_and_low(values: Tensor) -> tuple[Tensor, Tensor]:
    """TF32 holds the high part exactly. The product is exact too, so a fused multiply-add changes nothing."""
    large = values * _SPLITTER
    high = (values + large) - large
    return high, values - high


def exported_product(first: Tensor, second: Tensor) -> Tensor:
    """``first @ second`` for a graph whose runtime may round the factors to TF32, which would bury quiet bands."""
    if first.dtype is not torch.float32 or _are_graphs_fast():
        return _sum_of_products((first, second))
    (first_high, first_low), (second_high, second_low) = _high_and_low(first), _high_and_low(second)
    return _sum_of_products((first_high, second_low), (first_low, second_high), (first_high, second_high))


def _sum_of_products(*pairs: tuple[Tensor, Tensor]) -> Tensor:
    """An exported program may later run under autocast, on any device, so it records that this is off.

    One such region around the whole front-end would not do: torch cannot save one that holds a scan.
    """
    if not is_exporting():
        return functools.reduce(torch.add, [first @ second for first, second in pairs])
    with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
        return functools.reduce(torch.add, [first @ second for first, second in pairs])


@constant_under_compile
def _rounds_factors(device_type: str) -> bool:
    """Whether ``torch.set_float32_matmul_precision``, or one of its kin, allows TF32 or bfloat16 here."""
    backend = torch.backends.cuda if device_type == "cuda" else torch.backends.mkldnn
    return device_type in ("cuda", "cpu") and backend.matmul.fp32_precision not in ("ieee", "none")


def product(first: Tensor, second: Tensor) -> Tensor:
    """``first @ second``. Where the process allows TF32 or bfloat16 products, it is computed in float64."""
    if is_recording_for_elsewhere():
        return _sum_of_products((first, second))
    is_rounded = first.dtype is torch.float32 and _rounds_factors("cpu" if first.is_cpu else first.device.type)
    if is_rounded:
        return (first.double() @ second.double()).float()
    return torch.bmm(first, second) if first.ndim == second.ndim == 3 else first @ second


def across_channels(matrix: Tensor, values: Tensor) -> Tensor:
    if is_recording_for_elsewhere() and not _are_graphs_fast():
        return _in_runs(exported_product, matrix.to(values.dtype), values)
    return _in_runs(product, matrix.to(values.dtype).expand(values.shape[0], -1, -1), values)


def _in_runs(multiply: Callable[[Tensor, Tensor], Tensor], matrices: Tensor, values: Tensor) -> Tensor:
    if matrices.shape[-1] <= 2 * _TERMS_PER_SUM:
        return multiply(matrices, values)
    # One long float32 sum of like terms, such as decibels at their floor, drifts by tens of roundings.
    runs = (slice(first, first + _TERMS_PER_SUM) for first in range(0, matrices.shape[-1], _TERMS_PER_SUM))
    return functools.reduce(torch.add, [multiply(matrices[..., run], values[:, run]) for run in runs])
