"""Where the kernels find an item's conditions and what is kept of it, and the small functions that they share.

Every kernel that mixes begins with the same arguments: the powers `x`; the stacked `conditions`; what is `kept` of each
item, as floats and as `whole` numbers, and its stride; what counts an item's frames; and the sizes. A program takes one
`segment` of an item's frames, with all of its bands.
"""

import triton
import triton.language as tl

from ....reference.degradation import band_response, conditions, mixing
from .. import memory_plan
from ..arithmetic import log1p
from ..common import constant

# The fields of `Conditions`.
(
    BAND_BELOW, BAND_ABOVE, TAIL_RATE, TAIL_STRENGTH, NOISE_RATIO, BABBLE_SHARE, RECORDED_RATIO, SWELL_DB, PATCHES_DB,
    ALONG, RIPPLE_DEPTH, GAIN, STEADY_DB, PASSED, LEAKAGE, WHITE, BAND_SHARES, LEAKING_SHARES, SPREAD, PLACES,
    N_CONDITIONS,
) = map(constant, range(conditions.N_CONDITIONS + 1))  # fmt: skip
# The item's mean density; what scales it to 1 as babble, or 0 if it is no talker; the batch's frames up to its end; and
# the mean of the babble that it hears. Then come each segment's sums of the speech and of the noise.
LEVEL, VOICE, END, BABBLE_MEAN, SPEECH_SUMS = map(constant, range(5))
NOISE_SUMS, SEGMENTS = constant(4 + memory_plan.SEGMENTS), constant(memory_plan.SEGMENTS)
# From here on lies each frame's mean density over the bands, and then the arrays.
LOUDNESS = constant(memory_plan.KEPT_VALUES)
# A loop that does little but load takes tiles so many times as wide.
WIDER = constant(4)
# The speech; the noise and the babble before they are scaled; and the speech before its gain and its ripple.
SPEECH, NOISE, BABBLE, DRY_SPEECH = map(constant, range(memory_plan.KEPT_ARRAYS))

FRAMES_APART, TALKERS = constant(conditions.FRAMES_APART), constant(conditions.TALKERS)
LEAST_DENSITY, LEAST_LEVEL = constant(mixing.LEAST_DENSITY), constant(mixing.LEAST_LEVEL)
LEAST_POWER, NEPERS_PER_DB = constant(band_response.LEAST_POWER), constant(conditions.NEPERS_PER_DB)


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
def write(rows: tl.tensor, row: tl.constexpr, bands: tl.tensor, n_bands: tl.tensor, values: tl.tensor) -> None:
    tl.store(rows + row * n_bands + bands, values, bands < n_bands)


@triton.jit
def over_white(rows: tl.tensor, bands: tl.tensor, n_bands: tl.tensor) -> tl.tensor:
    white = read(rows, WHITE, bands, n_bands)
    return tl.where(white > 0, 1 / tl.where(white > 0, white, 1.0), 0.0)


@triton.jit
def from_decibels(decibels: tl.tensor) -> tl.tensor:
    return tl.exp(NEPERS_PER_DB * decibels)


@triton.jit
def uniform(normal: tl.tensor) -> tl.tensor:
    return 0.5 + 0.5 * tl.erf(normal * 0.7071067811865476)


@triton.jit
def between_knots(
    knots: tl.tensor, stride: tl.tensor, n_knots: tl.tensor, at: tl.tensor, exists: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """The value, and its slope by `at`."""
    below = tl.floor(at)
    knots += below.to(tl.int32) * stride
    lower, upper = (
        tl.load(knots, exists & (below < n_knots), 0.0),
        tl.load(knots + stride, exists & (below + 1 < n_knots), 0.0),
    )
    return lower + (at - below) * (upper - lower), upper - lower


@triton.jit
def talker_start(starts: tl.tensor, talker: tl.tensor, total: tl.tensor) -> tl.tensor:
    return (uniform(tl.load(starts + talker)) * total).to(tl.int32)


@triton.jit
def place_segment(
    n_frames: tl.tensor, segment: tl.tensor, BANDS: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """The program's item, its segment's first frame, the frame after its last, and the bands as a column."""
    n_segments = tl.cdiv(n_frames, segment)
    begin = tl.program_id(0) % n_segments * segment
    item, bands = (tl.program_id(0) // n_segments).to(tl.int64), tl.arange(0, BANDS)[:, None].to(tl.int64)
    return item, begin, tl.minimum(begin + segment, n_frames), bands


@triton.jit
def over_segments(sums: tl.tensor, n_frames: tl.tensor, segment: tl.tensor) -> tl.tensor:
    """Adds up a value that each of an item's programs has stored."""
    numbers = tl.arange(0, SEGMENTS)
    return tl.sum(tl.load(sums + numbers, numbers * segment < n_frames, 0.0))


@triton.jit
def decayed(rate: tl.tensor, frames: tl.tensor) -> tl.tensor:
    """``(1 - rate) ** frames``, or 0 for fewer than none."""
    log = tl.where(rate < 1, log1p(-tl.where(rate < 1, rate, 0.0)), -1000.0)
    return tl.where(frames >= 0, tl.exp(log * tl.maximum(frames, 0)), 0.0)
