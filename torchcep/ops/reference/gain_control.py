"""Dividing band energies by their running mean: PNCC's form, and PCEN."""

import torch
from torch import Tensor

from .recursions import smooth

LEAST_MEAN_POWER = 1e-30


def over_power(values: Tensor, mean: Tensor) -> Tensor:
    return values / torch.where(mean <= LEAST_MEAN_POWER, torch.inf, mean)


def over_running_power(values: Tensor, start: Tensor | float | None, rate: Tensor) -> tuple[Tensor, Tensor]:
    """Also gives the last mean of the power summed over the bands. With no `start`, it begins at the first frame's."""
    total = values.sum(1, keepdim=True)
    if not isinstance(start, Tensor):
        start = total[..., 0] if start is None else torch.full_like(total[..., 0], start)
    mean = smooth(total, start, rate)
    return over_power(values, mean), mean[..., -1]


def energy_start(values: Tensor, from_first_frame: bool) -> Tensor:
    return values[..., 0] if from_first_frame else torch.ones_like(values[..., 0])


def energy_normalized(values: Tensor, start: Tensor, eps: float, *settings: Tensor) -> tuple[Tensor, Tensor]:
    """PCEN and its last smoothed energy, for each band's smoothing, alpha, delta and r."""
    smoothed = smooth(values, start, settings[0])
    alpha, delta, r = (setting[:, None] for setting in settings[1:])
    gained = values * (-alpha * (eps + smoothed).log()).exp()
    # This form does not cancel where the energy is small.
    return delta**r * torch.expm1(r * torch.log1p(gained / delta)), smoothed[..., -1]
