"""Maps each channel's values to a standard normal distribution, by their ranks."""

from typing import Any

import torch
from torch import Tensor

from .._checks import flag, whole_number
from ..ops.modes import is_recording_graph
from ..ops.sequences import doubled_ranks, frame_counts, frame_numbers, local_mean, mask_padding, take_frames
from .fitted import FittedStage
from .normalization import WindowedStage
from .streams import ContextStream, StageStream

_LEAST_SCALE = 1e-15
_COMPARISONS_AT_ONCE = 2**24
_RESERVOIR = 2**16


def normal_scores(doubled: Tensor, counts: Tensor | int, dtype: torch.dtype) -> Tensor:
    """``ndtri((rank + 0.5) / counts)`` for ranks counted from 0 and doubled."""
    # Mirroring the upper half keeps its tail as precise as the lower one, and the middle exactly zero.
    side = (counts - 1 - doubled).sign()
    tail = torch.minimum(doubled + 1, 2 * counts - 1 - doubled).clamp_min(1).to(dtype) / (2 * counts)
    return side * (_lower_quantile(tail) if torch.compiler.is_exporting() else torch.special.ndtri(tail))


def _lower_quantile(tail: Tensor) -> Tensor:
    """ndtri up to one half, for ONNX, which has none: Hastings' start, then a Newton step where erf is precise."""
    t = (-2 * tail.log()).sqrt()
    start = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    step = (0.5 - tail + 0.5 * torch.erf(start / 2**0.5)) * (start * start / 2).exp() * (2 * torch.pi) ** 0.5
    return torch.where(tail > 1e-4, start - step, start)


def _with_stand_in(scores: Tensor, values: Tensor, scale: Tensor) -> Tensor:
    """The exact scores, with the gradient of ``asinh(values / scale)``.

    That curve rises like the ranks of heavy-tailed values, and like them it ignores a gain.
    """
    smooth = torch.asinh(values / scale.clamp_min(_LEAST_SCALE))
    smooth = torch.where(scale > _LEAST_SCALE, smooth, 0)
    return scores + (smooth - smooth.detach())


def _needs_gradient(values: Tensor) -> bool:
    """A trace must record the same steps with and without gradients."""
    return (values.requires_grad or torch.jit.is_tracing()) and not torch.compiler.is_exporting()


def _passing_nan_on(scores: Tensor, values: Tensor) -> Tensor:
    """NaN has a rank like any value, and would come out as a finite score."""
    return torch.where(values.isnan(), torch.nan, scores)


class Gaussianize(WindowedStage):
    """``ndtri((rank - 0.5) / N)`` over the utterance's N frames, or over the last `window`; ties are averaged.

    Ranks have no gradient, so backward uses a smooth stand-in.

    Args:
        window: The frames up to the present one that count, or None for the whole utterance.
        pooled: Ranks each value among those of all channels, which keeps weak channels weak. It needs the utterance.
    """

    streaming_form = "gaussianize='sliding' or 'stored' in DSCC, Gaussianize(window=300) or StoredGaussianize()"
    pooled = False

    def __init__(self, *, window: int | None = None, pooled: bool = False) -> None:
        super().__init__(window)
        self.pooled = flag("pooled", pooled)
        if pooled and window is not None:
            raise ValueError(f"Pooled ranks are taken over the whole utterance. Leave out pooled or window={window}.")

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        if not self.pooled:
            return self._by_channel(values, lengths)
        # Frame after frame in one channel, an item's values come before its padding.
        n_channels = values.shape[1]
        scores = self._by_channel(values.mT.flatten(1)[:, None], None if lengths is None else lengths * n_channels)
        return scores.reshape(values.shape[0], -1, n_channels).mT.contiguous()

    def _by_channel(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        if self.window is None:
            possible = torch.arange(2 * values.shape[-1], device=values.device)
            table = normal_scores(possible, frame_counts(values, lengths), values.dtype)
            scores = table.expand(values.shape[0], values.shape[1], -1).gather(-1, doubled_ranks(values, lengths))
            scores = _passing_nan_on(scores, values)
        else:
            scores = _sliding_scores(values.detach(), self.window, 0)
        if not _needs_gradient(values):
            return scores
        centered = values - local_mean(values, lengths, self.window)
        # The mean of a root follows the bulk of the values, where a variance would follow the few peaks.
        scale = local_mean((centered.abs() + _LEAST_SCALE / 4) ** 0.25, lengths, self.window) ** 4
        return _with_stand_in(scores, mask_padding(values, lengths), scale)

    def stream(self) -> StageStream:
        return super().stream() if self.window is None else _SlidingRankStream(self.transform, self.window - 1, 0)


def _sliding_scores(values: Tensor, window: int, first: int) -> Tensor:
    """The scores of the frames from `first` on."""
    places = frame_numbers(values)[first:]
    present = values[..., first:]
    # Lags are compared in groups, to bound the memory.
    fixed_graph = is_recording_graph()
    reach = window if fixed_graph else min(window, values.shape[-1])
    group = 64 if fixed_graph else max(_COMPARISONS_AT_ONCE // present.numel(), 1)
    balance = torch.zeros_like(present)
    for lag in range(0, reach, group):
        earlier = places[:, None] - torch.arange(lag, min(lag + group, reach), device=values.device)
        others = take_frames(values, earlier.clamp_min(0).flatten()).unflatten(-1, earlier.shape)
        balance = balance + ((present[..., None] - others).sign() * (earlier >= 0)).sum(-1)
    counts = (places + 1).clamp_max(window)
    return _passing_nan_on(normal_scores(balance.long() + counts - 1, counts, values.dtype), present)


class _SlidingRankStream(ContextStream):
    """Ranks only the new frames: ranking all that are held would cost the square of the window."""

    def _results(self, held: Tensor, first: int) -> Tensor:
        return _sliding_scores(held, self._before + 1, first)


class StoredGaussianize(FittedStage):
    """Ranks each value among `n_quantiles` quantiles of the data given to `fit`. It then depends on the gain."""

    quantiles: Tensor

    def __init__(self, *, n_quantiles: int = 255) -> None:
        super().__init__()
        self.n_quantiles = whole_number("n_quantiles", n_quantiles, 3)

    def build(self, n_channels: int) -> int:
        self.register_buffer("quantiles", torch.zeros(n_channels, self.n_quantiles, dtype=torch.float32))
        return n_channels

    def summarise(self, summary: Any, frames: Tensor) -> tuple[Tensor, Tensor, torch.Generator]:
        """Keeps a uniform sample of the frames: those that drew the smallest lots."""
        kept, lots, generator = summary or (frames[:, :0], frames.new_zeros(0), torch.Generator().manual_seed(0))
        lots = torch.cat([lots, torch.rand(frames.shape[1], generator=generator, dtype=frames.dtype, device="cpu")])
        lots, places = lots.topk(min(_RESERVOIR, len(lots)), largest=False, sorted=False)
        return torch.cat([kept, frames], 1)[:, places], lots, generator

    def store(self, summary: Any) -> None:
        kept, _, _ = summary
        ordered = kept.sort(1).values
        levels = torch.arange(1, self.n_quantiles + 1, device="cpu") / (self.n_quantiles + 1)
        self.quantiles.copy_(ordered[:, (levels * ordered.shape[1]).long()])

    def apply_fitted(self, values: Tensor) -> Tensor:
        quantiles = self.quantiles.to(values.dtype)
        if torch.compiler.is_exporting():
            doubled = (values[..., None] - quantiles[:, None]).sign().sum(-1).long() + self.n_quantiles
        else:
            stored, new = quantiles.expand(values.shape[0], -1, -1).contiguous(), values.detach().contiguous()
            doubled = torch.searchsorted(stored, new) + torch.searchsorted(stored, new, right=True)
        scores = _passing_nan_on(normal_scores(doubled, self.n_quantiles + 1, values.dtype), values)
        if not _needs_gradient(values):
            return scores
        quartile = self.n_quantiles // 4
        return _with_stand_in(scores, values, (quantiles[:, -1 - quartile] - quantiles[:, quartile])[:, None] / 2)
