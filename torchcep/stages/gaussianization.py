"""Maps each channel's values to a standard normal distribution, by their ranks."""

from typing import Any

import torch
from torch import Tensor

from .._checks import flag, whole_number
from ..ops.reference.ranks import (
    needs_gradient,
    normal_scores,
    passing_nan_on,
    sliding_scores,
    with_stand_in,
)
from ..ops.runtime.modes import is_recording_for_elsewhere
from ..ops.specs import steps
from .fitted import FittedStage
from .normalization import WindowedStage, count_present
from .streams import ContextStream, StageStream

_RESERVOIR = 2**16


class Gaussianize(WindowedStage):
    """``ndtri((rank - 0.5) / N)`` over the utterance's N frames, or over the last `window`; ties are averaged.

    Ranks have no gradient, so backward uses a smooth stand-in.

    Args:
        window: The frames up to the present one that count, from 1 to 100,000; or None for the whole utterance.
        pooled: Ranks each value among those of all channels, which keeps weak channels weak. It needs the utterance.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> Gaussianize()(torch.tensor([[100.0, 1.0]]))
        tensor([[ 0.6745, -0.6745]])

    References:
        K. Kumar, C. Kim and R. M. Stern, "Delta-spectral cepstral coefficients for robust speech recognition", ICASSP,
        2011.
    """

    streaming_form = "gaussianize='sliding' or 'stored' in DSCC, Gaussianize(window=300) or StoredGaussianize()"

    def __init__(self, *, window: int | None = None, pooled: bool = False) -> None:
        super().__init__(window)
        self.pooled = flag("pooled", pooled)
        if pooled and window is not None:
            raise ValueError(f"Pooled ranks are taken over the whole utterance. Leave out pooled or window={window}.")

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        return steps.Ranks(self.pooled, self.window)

    def _within_windows(self, values: Tensor, windows: Tensor, present: Tensor) -> Tensor:
        count, balance = count_present(present), torch.where(present, (values[..., None] - windows).sign(), 0).sum(3)
        return passing_nan_on(normal_scores(balance.long() + count - 1, count, values.dtype), values)

    def stream(self) -> StageStream:
        return super().stream() if self.window is None else _SlidingRankStream(self.transform, self.window - 1, 0)


class _SlidingRankStream(ContextStream):
    """Ranks only the new frames: ranking all that are held would cost the square of the window."""

    def _results(self, held: Tensor, first: int) -> Tensor:
        return sliding_scores(held, self._before + 1, first)


class StoredGaussianize(FittedStage):
    """Ranks each value among `n_quantiles` quantiles of the data given to `fit`. It then depends on the gain.

    Args:
        n_quantiles: From 3 to 2,048.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> stage = StoredGaussianize(n_quantiles=3).fit([torch.arange(8.0)[None]])
        >>> stage(torch.tensor([[-5.0, 50.0]]))
        tensor([[-1.1503,  1.1503]])
    """

    quantiles: Tensor

    def __init__(self, *, n_quantiles: int = 255) -> None:
        super().__init__()
        self.n_quantiles = whole_number("n_quantiles", n_quantiles, 3)

    def build(self, n_channels: int) -> int:
        self.register_buffer("quantiles", torch.zeros(n_channels, self.n_quantiles, dtype=torch.float32))
        return n_channels

    def summarise(self, summary: Any, frames: Tensor) -> tuple[Tensor, Tensor, torch.Generator]:
        # A uniform sample of the frames: those that drew the smallest lots.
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
        if is_recording_for_elsewhere():
            doubled = (values[..., None] - quantiles[:, None]).sign().sum(-1).long() + self.n_quantiles
        else:
            stored, new = quantiles.expand(values.shape[0], -1, -1).contiguous(), values.detach().contiguous()
            doubled = torch.searchsorted(stored, new) + torch.searchsorted(stored, new, right=True)
        scores = passing_nan_on(normal_scores(doubled, self.n_quantiles + 1, values.dtype), values)
        if not needs_gradient(values):
            return scores
        quartile = self.n_quantiles // 4
        return with_stand_in(scores, values, (quantiles[:, -1 - quartile] - quantiles[:, quartile])[:, None] / 2)
