"""From learned offsets to exponents and other bounded values, and to the weights and spans of triangles."""

from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from ...reference import offsets
from ...runtime.sizes import next_power_of_two
from ...specs.offsets import BoundedValues, Triangles
from .arithmetic import log1p, shifted
from .common import ceil_div, constant, kernel, launch, program_range

_STEP_SCALE, _FROM_ZERO_SCALE = constant(offsets.STEP_SCALE), constant(offsets.FROM_ZERO_SCALE)
_GAP_RANGE = constant(offsets.GAP_RANGE)
_VALUES, _TILE = constant(128), 1024


@triton.jit
def _remainder(values: tl.tensor, period: tl.tensor) -> tl.tensor:
    """The remainder, clamped: rounding can take it out of its range, and far out for the largest floats."""
    rest = values - tl.floor(values / period) * period
    return tl.where(rest < 0, 0.0, tl.where(rest > period, period, rest))


@triton.jit
def _mirrored_step(offset: tl.tensor, below: tl.tensor, above: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """`mirrored_shift` of the reference, and its slope."""
    span = below + above
    phase = _remainder(_STEP_SCALE * _remainder(offset, 2 * span / _STEP_SCALE) + below, 2 * span)
    is_inside = (offset >= -below / _STEP_SCALE) & (offset <= above / _STEP_SCALE)
    step = tl.where(is_inside, _STEP_SCALE * offset, tl.where(phase <= span, phase, 2 * span - phase) - below)
    return step, tl.where(is_inside | (phase <= span), _STEP_SCALE, -_STEP_SCALE)


@kernel
def bound_values(
    offset: tl.tensor, start: tl.tensor, room: tl.tensor, grad: tl.tensor, out: tl.tensor, size: tl.int32,
    high: tl.float32, from_zero: tl.int32, is_backward: tl.int32,
) -> None:  # fmt: skip
    """Writes the values, or in backward their slopes times `grad`."""
    places = program_range(0, _VALUES)
    fits = places < size
    own, first, has_room = (
        tl.load(offset + places, fits, 0.0),
        tl.load(start + places, fits, 1.0),
        fits & (from_zero == 0),
    )
    below, above = tl.load(room + places, has_room, 0.0), tl.load(room + size + places, has_room, 1.0)
    step, slope = _mirrored_step(tl.where(from_zero != 0, own * _FROM_ZERO_SCALE, own), below, above)
    grown = first * tl.exp(step)
    value = tl.where(from_zero != 0, first + step, tl.where(grown > high, high, grown))
    slope *= tl.where(from_zero != 0, _FROM_ZERO_SCALE, grown)
    incoming = tl.load(grad + places, fits & (is_backward != 0), 0.0)
    tl.store(out + places, tl.where(is_backward != 0, slope * incoming, value), fits)


@triton.jit
def _place_edges(
    offset: tl.tensor, start: tl.tensor, room: tl.tensor, n_bands: tl.tensor, EDGES: tl.constexpr
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """The edges; each gap's part of the room, and the slope of its logarithm; and all of the room."""
    places = tl.arange(0, EDGES)
    rooms = tl.load(room + places, places <= n_bands, 0.0)
    step, slope = _mirrored_step(tl.load(offset + places, places <= n_bands, 0.0), _GAP_RANGE, _GAP_RANGE)
    shares = rooms * tl.exp(step)
    # An exact quotient leaves the edges exactly at their start while the offsets are zero.
    parts = shares * tl.div_rn(tl.sum(rooms), tl.sum(shares))
    moves = tl.where(places <= n_bands, shifted(tl.cumsum(parts - rooms), -1), 0.0)
    return tl.load(start + places, places < n_bands + 2, 0.0) + moves, parts, slope, tl.sum(rooms)


@triton.jit
def _on_axis(hertz: tl.tensor, on_mel_scale: tl.tensor) -> tl.tensor:
    return tl.where(on_mel_scale != 0, log1p(hertz / 700), hertz)


@triton.jit
def _corners(
    edges: tl.tensor, n_bands: tl.tensor, on_mel_scale: tl.tensor, equal_area: tl.tensor
) -> tuple[tl.tensor, tl.tensor, tl.tensor, tl.tensor]:
    """Columns of each triangle's corners and its height. Rows past the last band get harmless ones."""
    is_band, corners = tl.arange(0, edges.shape[0]) < n_bands, _on_axis(edges, on_mel_scale)
    low, center = tl.where(is_band, corners, 0.0), tl.where(is_band, shifted(corners, 1), 1.0)
    height = 2 / tl.where(is_band & (equal_area != 0), shifted(edges, 2) - edges, 2.0)
    return low[:, None], center[:, None], tl.where(is_band, shifted(corners, 2), 2.0)[:, None], height[:, None]


@kernel
def make_triangles(
    offset: tl.tensor, start: tl.tensor, room: tl.tensor, hertz: tl.tensor, weights: tl.tensor, spans: tl.tensor,
    n_bands: tl.int32, n_bins: tl.int32, on_mel_scale: tl.int32, equal_area: tl.int32,
    EDGES: tl.constexpr, BINS: tl.constexpr,
) -> None:  # fmt: skip
    edges = _place_edges(offset, start, room, n_bands, EDGES)[0]
    low, center, high, height = _corners(edges, n_bands, on_mel_scale, equal_area)
    bands = tl.arange(0, EDGES)
    firsts, stops = tl.zeros((EDGES, BINS), tl.int32) + n_bins, tl.zeros((EDGES, BINS), tl.int32)
    for lowest in range(0, n_bins, BINS):
        bins = lowest + tl.arange(0, BINS)[None, :]
        at = _on_axis(tl.load(hertz + bins, bins < n_bins, 0.0), on_mel_scale)
        side = tl.where(at <= center, (at - low) / (center - low), (high - at) / (high - center))
        weight = tl.where((side < 0) | (bins >= n_bins), 0.0, side * height)
        tl.store(weights + bands[:, None] * n_bins + bins, weight, (bands[:, None] < n_bands) & (bins < n_bins))
        firsts, stops = tl.where(weight != 0, tl.minimum(firsts, bins), firsts), tl.where(weight != 0, bins + 1, stops)
    # An empty filter spans every bin, as in the reference.
    stop = tl.max(stops, 1)
    tl.store(spans + 2 * bands, tl.where(stop > 0, tl.min(firsts, 1), 0), bands < n_bands)
    tl.store(spans + 2 * bands + 1, tl.where(stop > 0, stop, n_bins), bands < n_bands)


@kernel
def make_triangles_backward(
    offset: tl.tensor, start: tl.tensor, room: tl.tensor, hertz: tl.tensor, grad: tl.tensor, out: tl.tensor,
    n_bands: tl.int32, n_bins: tl.int32, on_mel_scale: tl.int32, equal_area: tl.int32,
    EDGES: tl.constexpr, BINS: tl.constexpr,
) -> None:  # fmt: skip
    edges, parts, slope, whole_room = _place_edges(offset, start, room, n_bands, EDGES)
    low, center, high, height = _corners(edges, n_bands, on_mel_scale, equal_area)
    bands, by_low = tl.arange(0, EDGES), tl.zeros((EDGES, BINS), tl.float32)
    by_center, by_high, by_log_height = by_low, by_low, by_low
    for lowest in range(0, n_bins, BINS):
        bins = lowest + tl.arange(0, BINS)[None, :]
        at = _on_axis(tl.load(hertz + bins, bins < n_bins, 0.0), on_mel_scale)
        is_under = (bands[:, None] < n_bands) & (bins < n_bins) & (at >= low) & (at <= high)
        incoming = height * tl.load(grad + bands[:, None] * n_bins + bins, is_under, 0.0)
        # A bin under the peak counts half for each side.
        share = tl.where(at < center, 1.0, tl.where(at == center, 0.5, 0.0))
        rising, falling = (at - low) / (center - low), (high - at) / (high - center)
        left, right = incoming * share / (center - low), incoming * (1 - share) / (high - center)
        by_low, by_high = by_low + left * (rising - 1), by_high + right * (1 - falling)
        by_center += right * falling - left * rising
        by_log_height += incoming * tl.where(at <= center, rising, falling)
    by_edge = tl.sum(by_low, 1) + shifted(tl.sum(by_center, 1), -1) + shifted(tl.sum(by_high, 1), -2)
    by_width = tl.where(equal_area != 0, -tl.sum(by_log_height * height, 1) / 2, 0.0)
    by_edge = tl.where(on_mel_scale != 0, by_edge / (700 + edges), by_edge) + shifted(by_width, -2) - by_width
    # A gap moves every inner edge above it.
    by_part = tl.cumsum(shifted(tl.where(bands <= n_bands, by_edge, 0.0), 1), reverse=True)
    tl.store(out + bands, slope * parts * (by_part - tl.sum(by_part * parts) / whole_room), bands <= n_bands)


def _launch_bounding(bounded: BoundedValues, inputs: Sequence[Tensor], grad: Tensor | None, out: Tensor) -> None:
    numbers = out.numel(), bounded.high or 0.0, int(bounded.high is None), int(grad is not None)
    launch(bound_values, (ceil_div(out.numel(), _VALUES),), *inputs, out if grad is None else grad, out, *numbers)


def _launch_on_edges(kernel: Any, triangles: Triangles, *tensors: Tensor) -> None:
    edges = max(next_power_of_two(triangles.n_bands + 2), 64)
    launch(kernel, (1,), *tensors, *map(int, triangles), EDGES=edges, BINS=_TILE // edges, num_warps=8)


def forward(operation: BoundedValues | Triangles, inputs: Sequence[Tensor], result: Tensor, extra: Tensor) -> None:
    if isinstance(operation, Triangles):
        _launch_on_edges(make_triangles, operation, *inputs, result, extra)
    else:
        _launch_bounding(operation, inputs, None, result)


def backward(
    operation: BoundedValues | Triangles, inputs: Sequence[Tensor], extra: Tensor, grad: Tensor, grad_tables: None
) -> Tensor:
    out = torch.empty_like(inputs[0])
    if isinstance(operation, Triangles):
        _launch_on_edges(make_triangles_backward, operation, *inputs, grad, out)
    else:
        _launch_bounding(operation, inputs, grad, out)
    return out
