"""Normalising ``(batch, channels, frames)`` by its mean and spread."""

from typing import NamedTuple

import torch
from torch import Tensor

from .sequences import frame_counts, frame_numbers, local_mean, mask_padding, widened

LEAST_GAIN = 1e-15


class Spread(NamedTuple):
    """If it `divides`, it is ``sqrt(squares / (n - correction) + variance_epsilon) + std_epsilon``.

    What is under the root is at least `least_variance`.
    """

    divides: bool
    correction: int
    variance_epsilon: float
    std_epsilon: float
    least_variance: float

    def inverse(self, mean_square: Tensor, count: Tensor) -> Tensor:
        """One over the spread, from the mean square of `count` centered values."""
        variance = mean_square * count / (count - self.correction).clamp_min(1) if self.correction else mean_square
        variance = (variance + self.variance_epsilon if self.variance_epsilon else variance).clamp_min(
            self.least_variance
        )
        return 1 / (variance.sqrt() + self.std_epsilon) if self.std_epsilon else variance.rsqrt()


def normalized_by_utterance(values: Tensor, lengths: Tensor | None, spread: Spread, pooled: bool) -> Tensor:
    """With `pooled`, an item's channels share their statistics. Frames past an item's end are 0."""
    # Starting from the first frame makes a constant exactly zero, where a rounded mean would leave noise.
    first = values.detach()[..., 0, None]
    shifted = values - (first[:, 0, None] if pooled else first)
    centered = mask_padding(shifted - _pool(local_mean(shifted, lengths, None), pooled), lengths)
    if not spread.divides:
        return centered
    count = frame_counts(values, lengths)
    mean_square = _pool((centered * centered).sum(-1, keepdim=True) / count, pooled)
    return centered * spread.inverse(mean_square, count * values.shape[1] if pooled else count)


def normalized_in_window(values: Tensor, window: int, spread: Spread, pooled: bool) -> Tensor:
    """By the statistics of the last `window` frames."""
    wide = widened(values)
    if wide.dtype is not torch.float64:
        # Sums in float64 keep a constant at zero without this, and forget a frame once it has left the window.
        first = values.detach()[..., 0, None]
        wide = wide - (first[:, 0, None] if pooled else first)
    mean = _pool(local_mean(wide, None, window), pooled)
    if not spread.divides:
        return (wide - mean).to(values.dtype)
    mean_square = _pool(local_mean(wide * wide, None, window), pooled) - mean * mean
    count = (frame_numbers(values) + 1).clamp_max(window) * (values.shape[1] if pooled else 1)
    return ((wide - mean) * spread.inverse(mean_square, count)).to(values.dtype)


def _pool(means: Tensor, pooled: bool) -> Tensor:
    return means.mean(1, keepdim=True) if pooled else means


def over_mean(values: Tensor, lengths: Tensor | None, window: int | None, pooled: bool) -> Tensor:
    return values / local_mean(_pool(values, pooled), lengths, window).clamp_min(LEAST_GAIN)
