"""From learned offsets to values within bounds, and to filter edges that stay in order."""

import torch
from torch import Tensor

# A step of Adam at a learning rate of 0.001 then changes a value by 0.4%.
STEP_SCALE = 4.0
# The same step then moves an exponent by 0.0005, and so a log energy of 16 by 0.4%.
FROM_ZERO_SCALE = 1 / 8
# A learned gap's share of the free room grows or shrinks by a factor of e ** 3 at most.
GAP_RANGE = 3.0


def mirrored_shift(offset: Tensor, below: Tensor | float, above: Tensor | float) -> Tensor:
    """``STEP_SCALE * offset``, mirrored back at ``-below`` and at `above`.

    A sigmoid would saturate and a clamp would stick; a mirror keeps the full gradient everywhere.
    """
    span = below + above
    period = 2 * span / STEP_SCALE
    # Reducing the offset first keeps the largest floats from overflowing.
    phase = (STEP_SCALE * (offset % period) + below) % (2 * span)
    folded = torch.where(phase <= span, phase, 2 * span - phase) - below
    return torch.where((offset >= -below / STEP_SCALE) & (offset <= above / STEP_SCALE), STEP_SCALE * offset, folded)


def learned_edges(offset: Tensor, start: Tensor, room: Tensor) -> Tensor:
    """Edges from their `start`. The gaps between them share their free `room` by a softmax of the offsets."""
    shares = room * mirrored_shift(offset, GAP_RANGE, GAP_RANGE).exp()
    growth = shares * (room.sum() / shares.sum()) - room
    return start + torch.nn.functional.pad(growth[:-1].cumsum(0), (1, 1))


def bounded_values(offset: Tensor, start: Tensor, room: Tensor, high: float) -> Tensor:
    """`room` is how far the logarithms may move: a row for below their start, and a row for above."""
    below, above = room.unbind()
    values = start * mirrored_shift(offset, below, above).exp()
    # Rounding may overshoot the bound; taking off only the excess keeps the gradient.
    return values - (values - high).clamp_min(0).detach()


def values_from_zero(offset: Tensor, start: Tensor) -> Tensor:
    """Within [0, 1], for a `start` of zeros."""
    return start + mirrored_shift(offset * FROM_ZERO_SCALE, 0.0, 1.0)
