"""What the kernels keep of each item: rows of a value for each band, and arrays of one for each band and frame.

Every kernel begins with the same arguments: the energies `x`, the `rows`, and the `ends` of the items among all the
batch's frames; the stride of what is kept; what counts an item's frames; the sizes; and the spectrum's power.
"""

import triton
import triton.language as tl

from ....reference.degradation import conditions, draws, simulation
from .. import memory_plan
from ..common import constant

# Most are the fields of `Conditions`. One that has a value for each item is the same in every band.
(
    BAND_BELOW, BAND_ABOVE, WEIGHT_BELOW, WEIGHT_ABOVE, TAIL_RATE, TAIL_STRENGTH, RIPPLE_DEPTH, GAIN, BABBLE_SHARE,
    NOISE_RATIO, PASSED, LEAKAGE, OUTPUT_SCALE, BAND_SHARES, LEAKING_SHARES, TO_DENSITY, SPREAD, PLACES, STEADY_DB,
    SWELL_DB, PATCHES_DB, LEVEL_SLOPE,
) = map(constant, range(memory_plan.KEPT_ROWS))  # fmt: skip
# The speech; the noise and the babble before they are scaled; and the speech's gain.
SPEECH, NOISE, BABBLE, FACTOR = map(constant, range(memory_plan.KEPT_ARRAYS))

FRAMES_APART, TALKERS = constant(draws.FRAMES_APART), constant(draws.TALKERS)
LEAST_DENSITY, LEAST_POWER = constant(conditions.LEAST_DENSITY), constant(simulation.LEAST_POWER)
_NEPERS_PER_DB = constant(draws.NEPERS_PER_DB)


@triton.jit
def read(rows: tl.tensor, row: tl.constexpr, bands: tl.tensor, n_bands: tl.tensor) -> tl.tensor:
    return tl.load(rows + row * n_bands + bands, bands < n_bands, 0.0)


@triton.jit
def read_one(rows: tl.tensor, row: tl.constexpr, n_bands: tl.tensor) -> tl.tensor:
    return tl.load(rows + row * n_bands)


@triton.jit
def raised(values: tl.tensor, exponent: tl.tensor, IS_ONE: tl.constexpr) -> tl.tensor:
    if not IS_ONE:
        is_zero = values <= LEAST_POWER
        values = tl.where(is_zero, 0.0, tl.exp(exponent * tl.log(tl.where(is_zero, 1.0, values))))
    return values


@triton.jit
def raised_slope(values: tl.tensor, exponent: tl.tensor, IS_ONE: tl.constexpr) -> tl.tensor:
    return tl.zeros_like(values) + 1 if IS_ONE else exponent * raised(values, exponent - 1, False)


@triton.jit
def load_powers(x: tl.tensor, exists: tl.tensor, power: tl.tensor, SQUARE: tl.constexpr) -> tl.tensor:
    return raised(tl.load(x, exists, 0.0), 2 / power, SQUARE)


@triton.jit
def from_decibels(decibels: tl.tensor) -> tl.tensor:
    return tl.exp(_NEPERS_PER_DB * decibels)


@triton.jit
def uniform(normal: tl.tensor) -> tl.tensor:
    return 0.5 + 0.5 * tl.erf(normal * 0.7071067811865476)


@triton.jit
def between_knots(
    knots: tl.tensor, stride: tl.tensor, n_knots: tl.tensor, at: tl.tensor, exists: tl.tensor
) -> tl.tensor:
    below = tl.floor(at)
    knots += below.to(tl.int32) * stride
    lower, upper = (
        tl.load(knots, exists & (below < n_knots), 0.0),
        tl.load(knots + stride, exists & (below + 1 < n_knots), 0.0),
    )
    return lower + (at - below) * (upper - lower)


@triton.jit
def talker_start(starts: tl.tensor, talker: tl.tensor, total: tl.tensor) -> tl.tensor:
    return (uniform(tl.load(starts + talker)) * total).to(tl.int32)
