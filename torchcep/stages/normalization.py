"""Normalisation of mean, variance and gain: per utterance, in a sliding window, or by stored statistics."""

from collections.abc import Sequence
from typing import Literal, Self, get_args

from torch import Tensor

from .._checks import MAX_WINDOW_FRAMES, choice, flag, number, whole_number
from .._files.paths import StrPath
from ..modules.arguments import as_array
from ..modules.base import is_built_in
from ..ops.reference.moments import LEAST_GAIN, Spread
from ..ops.specs import steps
from .base import Stage
from .fitted import LEAST_VARIANCE, MomentStage, standardizing_step
from .flow import Flow, Memory, sliding_windows
from .statistics_files import read_statistics

SLIDING_WINDOW = 300
Normalization = Literal["mean", "mean_var", "sliding_mean", "sliding_mean_var", "stored_mean", "stored_mean_var"]
_LEAST_WITH_EPSILON = 1e-24
_MOST_WINDOWED_VALUES = 2**28


class WindowedStage(Stage, internal=True):
    """Takes statistics over the utterance, or with `window` over that many frames up to the present one."""

    def __init__(self, window: int | None) -> None:
        super().__init__()
        self.window = None if window is None else whole_number("window", window, 1, MAX_WINDOW_FRAMES)
        self.context = None if self.window is None else (self.window - 1, 0)

    def _advance_flow(self, flow: Flow, memory: Memory) -> Flow:
        # `transform` works on all frames that are held, and in float64. That pays only if most of them are new.
        assert self.window is not None
        if flow.n_frames > self.window or not is_built_in(self):
            return super()._advance_flow(flow, memory)
        if flow.n_channels * flow.n_frames * self.window > _MOST_WINDOWED_VALUES:
            raise ValueError(
                f"{type(self).__name__} would compare each of {flow.n_frames} frames with a window of {self.window}, "
                "which takes gigabytes. Give the StreamingStep fewer frames."
            )
        return flow._replace(values=self._within_windows(flow.values, *sliding_windows(flow, memory, self.window)))

    def _within_windows(self, values: Tensor, windows: Tensor, present: Tensor) -> Tensor:
        """The result for `values`, given what `sliding_windows` returns."""
        raise NotImplementedError


def count_present(present: Tensor) -> Tensor:
    return present.long().sum(3).clamp_min(1)


def _window_means(windows: Tensor, present: Tensor, pooled: bool) -> Tensor:
    # What is not present is finite, and runtimes multiply faster than they select.
    means = (windows * present.to(windows.dtype)).sum(3) / count_present(present)
    return means.mean(1, keepdim=True) if pooled else means


class Normalize(WindowedStage):
    """Subtracts each channel's mean and, with `variance`, divides by its standard deviation. A constant gives 0.

    The divisor is ``sqrt(squares / (n - correction) + variance_epsilon) + std_epsilon``. With neither epsilon, it is at
    least 1e-5.

    Args:
        variance: Whether to divide.
        window: The frames up to the present one that count, from 1 to 100,000; or None for the whole utterance.
        correction: 0, or 1 for the estimate with n - 1.
        variance_epsilon: Added under the root, as SeamlessM4T does.
        std_epsilon: Added after it, as NeMo does.
        pooled: Takes one mean and one deviation over all channels.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> Normalize()(torch.tensor([[1.0, 5.0]])).tolist()
        [[-1.0, 1.0]]
    """

    streaming_form = "normalize='sliding_mean_var' or 'stored_mean_var' (or '..._mean'), or Normalize(window=300)"

    def __init__(
        self,
        *,
        variance: bool = True,
        window: int | None = None,
        correction: int = 0,
        variance_epsilon: float = 0.0,
        std_epsilon: float = 0.0,
        pooled: bool = False,
    ) -> None:
        super().__init__(window)
        self.variance, self.pooled = flag("variance", variance), flag("pooled", pooled)
        self.correction = whole_number("correction", correction, 0, 1)
        self.variance_epsilon = number("variance_epsilon", variance_epsilon, 0, 1e30)
        self.std_epsilon = number("std_epsilon", std_epsilon, 0, 1e30)

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        if self.window is None:
            return steps.Normalize(spread_of(self), self.pooled)
        return steps.SlidingNormalize(spread_of(self), self.window, self.pooled)

    def _within_windows(self, values: Tensor, windows: Tensor, present: Tensor) -> Tensor:
        # Starting from the present frame makes a constant exactly zero.
        origin = values[:, :1] if self.pooled else values
        shifted = windows - origin[..., None]
        center = _window_means(shifted, present, self.pooled)
        if not self.variance:
            return values - origin - center
        deviations = shifted - center[..., None]
        mean_square = _window_means(deviations * deviations, present, self.pooled)
        count = count_present(present) * (values.shape[1] if self.pooled else 1)
        return (values - origin - center) * spread_of(self).inverse(mean_square, count)


def spread_of(stage: Normalize) -> Spread:
    # With an epsilon, the least variance only keeps the root's gradient finite.
    least = _LEAST_WITH_EPSILON if stage.variance_epsilon or stage.std_epsilon else LEAST_VARIANCE
    return Spread(stage.variance, stage.correction, stage.variance_epsilon, stage.std_epsilon, least)


class FixedNormalize(Stage):
    """``(x - mean) / std`` for given statistics.

    Args:
        mean: One number, or one for each channel.
        std: The same, above 0.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> FixedNormalize(2.0, [1.0, 4.0])(torch.full((2, 1), 10.0)).flatten().tolist()
        [8.0, 2.0]
    """

    mean: Tensor
    std: Tensor

    def __init__(
        self, mean: float | Sequence[float] | Tensor = 0.0, std: float | Sequence[float] | Tensor = 1.0
    ) -> None:
        super().__init__()
        means, deviations = (
            as_array(name, given, (0, 1)).reshape(-1) for name, given in (("mean", mean), ("std", std))
        )
        number("The smallest std", deviations.min(), 1e-30)
        self.register_table("mean", means)
        self.register_table("std", deviations)

    @classmethod
    def from_file(cls, path: StrPath, *, variance: bool = True) -> Self:
        """Reads global statistics. Saving the stage keeps the numbers, and not the path.

        Args:
            path: Kaldi's CMVN statistics, as text or binary; or a FunASR ``am.mvn``, which is a Kaldi network.
            variance: Whether to divide too. Kaldi's ``apply-cmvn`` does not, unless it has ``--norm-vars=true``.
        """
        mean, std = read_statistics(path)
        return cls(mean.tolist(), std.tolist() if flag("variance", variance) else 1.0)

    def build(self, n_channels: int) -> int:
        for name, table in (("mean", self.mean), ("std", self.std)):
            if len(table) not in (1, n_channels):
                raise ValueError(
                    f"{name} has {len(table)} values for {n_channels} channels. Give one, or one for each."
                )
        return n_channels

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        return standardizing_step(self.mean, self.std, tables)


class StoredNormalize(MomentStage):
    """Normalises by the mean and standard deviation of the data given to `fit`.

    Args:
        variance: Whether to divide too.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> StoredNormalize().fit([torch.tensor([[1.0, 5.0]])])(torch.tensor([[7.0]]))
        tensor([[2.]])
    """

    def __init__(self, *, variance: bool = True) -> None:
        super().__init__()
        self.variance = flag("variance", variance)

    def _fitted_step(self, tables: list[Tensor]) -> steps.Step:
        return standardizing_step(self.mean, self.std if self.variance else None, tables)


class NormalizeGain(WindowedStage):
    """Divides linear band energies by their mean, so that a root no longer depends on the level.

    Args:
        per_band: Gives each band its own mean, which also removes a fixed channel.
        window: The frames up to the present one that count, from 1 to 100,000; or None for the whole utterance.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> NormalizeGain()(torch.tensor([[2.0, 6.0]])).tolist()
        [[0.5, 1.5]]
    """

    streaming_form = "NormalizeGain(window=300)"

    def __init__(self, *, per_band: bool = False, window: int | None = None) -> None:
        super().__init__(window)
        self.per_band = flag("per_band", per_band)

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        return steps.OverMean(not self.per_band, self.window)

    def _within_windows(self, values: Tensor, windows: Tensor, present: Tensor) -> Tensor:
        return values / _window_means(windows, present, not self.per_band).clamp_min(LEAST_GAIN)


def normalization_stages(normalize: Normalization | Stage | None) -> list[Stage]:
    if normalize is None or isinstance(normalize, Stage):
        return [] if normalize is None else [normalize]
    variance = choice("normalize", normalize, get_args(Normalization)).endswith("var")
    if normalize.startswith("stored"):
        return [StoredNormalize(variance=variance)]
    return [Normalize(variance=variance, window=SLIDING_WINDOW if normalize.startswith("sliding") else None)]
