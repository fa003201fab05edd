"""Functions of whole tiles. They use nothing that the interpreter or ROCm lacks."""

import triton
import triton.language as tl

from ... import settings
from .common import constant

NONE, LOG, ROOT = constant(settings.NONE), constant(settings.LOG), constant(settings.ROOT)


@triton.jit
def at_least(values: tl.tensor, least: tl.tensor) -> tl.tensor:
    """Unlike ``tl.maximum``, it passes NaN on."""
    return tl.where(values < least, least, values)


@triton.jit
def log1p(values: tl.tensor) -> tl.tensor:
    # The quotient undoes the rounding of the sum.
    total = 1 + values
    return tl.where(total == 1, values, tl.log(total) * (values / tl.where(total == 1, 1.0, total - 1)))


@triton.jit
def relative_growth(u: tl.tensor) -> tl.tensor:
    """``(e ** u - 1) / u``, which cancels near zero, so that a series stands in."""
    near = tl.abs(u) < 0.25
    series = 1 + u * (1 / 2 + u * (1 / 6 + u * (1 / 24 + u * (1 / 120 + u * (1 / 720)))))
    return tl.where(near, series, (tl.exp(u) - 1) / tl.where(near, 1.0, u))


@triton.jit
def expm1(u: tl.tensor) -> tl.tensor:
    return u * relative_growth(u)


@triton.jit
def compress(
    energy: tl.tensor, floor: tl.tensor, epsilon: tl.tensor, scale: tl.tensor, exponents: tl.tensor,
    COMPRESSION: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:  # fmt: skip
    """The value, and its derivatives by the energy and by the exponent. `exponents` are pointers."""
    value, slope, by_exponent = energy, tl.zeros_like(energy) + 1, tl.zeros_like(energy)
    if COMPRESSION != NONE:
        energy += epsilon
        floored = at_least(energy, floor)
        log = tl.log(floored)
        value, slope = log, tl.where(energy < floor, 0.0, 1 / floored)
        if COMPRESSION != LOG:
            exponent = tl.load(exponents)
            u = log * exponent
            root = tl.exp(u)
            if COMPRESSION == ROOT:
                value, slope, by_exponent = root, slope * root * exponent, root * log
            else:
                near, growth = tl.abs(u) < 0.25, relative_growth(u)
                bend = 1 / 2 + u * (1 / 3 + u * (1 / 8 + u * (1 / 30 + u * (1 / 144 + u * (1 / 840)))))
                bend = tl.where(near, bend, (root - growth) / tl.where(near, 1.0, u))
                value, slope, by_exponent = log * growth, slope * root, log * log * bend
        value, slope, by_exponent = scale * value, scale * slope, scale * by_exponent
    return value, slope, by_exponent


@triton.jit
def decaying_sums(terms: tl.tensor, keep: tl.tensor, before: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """``y[t] = keep * y[t - 1] + terms[t]`` along each row, by doubling; and its last column, for the next tile."""
    places = tl.broadcast_to(tl.arange(0, terms.shape[1])[None, :], terms.shape)
    sums = tl.where(places == 0, terms + keep * before, terms)
    for level in tl.static_range(8):
        if (1 << level) < terms.shape[1]:
            earlier = places - (1 << level)
            sums = tl.where(earlier >= 0, sums + keep * tl.gather(sums, tl.maximum(earlier, 0), 1), sums)
            keep = keep * keep
    return sums, tl.sum(tl.where(places == terms.shape[1] - 1, sums, 0.0), 1, keep_dims=True)


@triton.jit
def shifted(values: tl.tensor, by: tl.constexpr) -> tl.tensor:
    """Entry i is ``values[i + by]``, or 0 beyond the ends."""
    places = tl.arange(0, values.shape[0]) + by
    inside = (places >= 0) & (places < values.shape[0])
    return tl.where(inside, tl.gather(values, tl.where(inside, places, 0), 0), 0)
