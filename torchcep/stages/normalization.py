"""Normalisation of mean, variance and gain: per utterance, in a sliding window, or by stored statistics."""

import torch
from torch import Tensor

from .._checks import MAX_WINDOW_FRAMES, choice, flag, whole_number
from ..ops.sequences import local_mean, widened
from .base import Stage
from .fitted import LEAST_VARIANCE, MomentStage

SLIDING_WINDOW = 300
NORMALIZATIONS = tuple(f"{scope}{moments}" for scope in ("", "sliding_", "stored_") for moments in ("mean", "mean_var"))
_LEAST_GAIN = 1e-15


class WindowedStage(Stage, internal=True):
    """Takes statistics over the utterance, or with `window` over that many frames up to the present one."""

    def __init__(self, window: int | None) -> None:
        super().__init__()
        self.window = None if window is None else whole_number("window", window, 1, MAX_WINDOW_FRAMES)
        self.context = None if self.window is None else (self.window - 1, 0)


class Normalize(WindowedStage):
    """Subtracts each channel's mean and, with `variance`, divides by its standard deviation. A constant gives 0."""

    streaming_form = "normalize='sliding_mean_var' or 'stored_mean_var' (or '..._mean'), or Normalize(window=300)"

    def __init__(self, *, variance: bool = True, window: int | None = None) -> None:
        super().__init__(window)
        self.variance = flag("variance", variance)

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        shifted = values if self.window is None else widened(values)
        if self.window is None or shifted.dtype is not torch.float64:
            # Starting from the first frame makes a constant exactly zero, where a rounded mean would leave noise.
            # Sliding sums in float64 need no such help, and must not depend on a frame that has left the window.
            shifted = shifted - values.detach()[..., 0, None]
        mean = local_mean(shifted, lengths, self.window)
        centered = shifted - mean
        if not self.variance:
            return centered.to(values.dtype)
        if self.window is None:
            variance = local_mean(centered * centered, lengths, None)
        else:
            variance = local_mean(shifted * shifted, lengths, self.window) - mean * mean
        return (centered * variance.clamp_min(LEAST_VARIANCE).rsqrt()).to(values.dtype)


class StoredNormalize(MomentStage):
    """Normalises by the mean and standard deviation of the data given to `fit`."""

    def __init__(self, *, variance: bool = True) -> None:
        super().__init__()
        self.variance = flag("variance", variance)

    def apply_fitted(self, values: Tensor) -> Tensor:
        centered = values - self.mean.to(values.dtype)[:, None]
        return centered / self.std.to(values.dtype)[:, None] if self.variance else centered


class NormalizeGain(WindowedStage):
    """Divides linear band energies by their mean, so that a root no longer depends on the level.

    With `per_band`, each band has its own mean, which also removes a fixed channel.
    """

    streaming_form = "NormalizeGain(window=300)"

    def __init__(self, *, per_band: bool = False, window: int | None = None) -> None:
        super().__init__(window)
        self.per_band = flag("per_band", per_band)

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        level = values if self.per_band else values.mean(1, keepdim=True)
        return values / local_mean(level, lengths, self.window).clamp_min(_LEAST_GAIN)


def normalization_stages(normalize: str | Stage | None) -> list[Stage]:
    if normalize is None or isinstance(normalize, Stage):
        return [] if normalize is None else [normalize]
    variance = choice("normalize", normalize, NORMALIZATIONS).endswith("var")
    if normalize.startswith("stored"):
        return [StoredNormalize(variance=variance)]
    return [Normalize(variance=variance, window=SLIDING_WINDOW if normalize.startswith("sliding") else None)]
