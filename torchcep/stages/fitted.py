"""Stages whose statistics are fitted on data once, and stored."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..ops.sequences import frame_numbers
from .base import Stage

LEAST_VARIANCE = 1e-10


def split_batch(batch: Any) -> tuple[Tensor, Any]:
    """A batch is a tensor, or a tensor and its lengths."""
    if isinstance(batch, Tensor):
        return batch, None
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise TypeError("Each batch must be a tensor, or a pair of a tensor and its lengths.")
    return batch[0], batch[1]


class FittedStage(Stage):
    """Refuses to run before `fit`, or before a ``state_dict`` that was fitted is loaded."""

    frames_seen: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("frames_seen", torch.zeros((), dtype=torch.int64))
        # A copy on the host, since reading the buffer would wait for a GPU.
        self.is_fitted = False
        self._observer: Callable[[Tensor], None] | None = None

    def summarise(self, summary: Any, frames: Tensor) -> Any:
        """Adds float64 ``(channels, frames)`` to a summary of bounded size, which is None at first."""
        raise NotImplementedError

    def store(self, summary: Any) -> None:
        raise NotImplementedError

    def apply_fitted(self, values: Tensor) -> Tensor:
        raise NotImplementedError

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        if self._observer is not None:
            by_channel = values.transpose(0, 1)
            valid = slice(None) if lengths is None else frame_numbers(values) < lengths[:, None]
            self._observer(by_channel[:, valid].flatten(1).cpu().double())
            return values
        if not self.is_fitted:
            raise RuntimeError(f"{type(self).__name__} has no statistics yet. Call .fit(batches), or load fitted ones.")
        return self.apply_fitted(values)

    def fit(self, batches: Iterable[Any]) -> Self:
        """Fits on batches of ``(..., channels, frames)``, each alone or paired with its lengths."""
        self.fit_through(self, batches)
        return self

    def fit_through(
        self, module: Callable[[Tensor, Any], Tensor], batches: Iterable[Any], bypassed: Sequence["FittedStage"] = ()
    ) -> None:
        """Fits on what reaches this stage while `module` runs on the batches. `bypassed` stages await their turn."""
        summary, count = None, 0

        def observe(frames: Tensor) -> None:
            nonlocal summary, count
            if not frames.isfinite().all():
                raise ValueError("The data given to fit() holds NaN or infinity.")
            if frames.shape[1]:
                summary, count = self.summarise(summary, frames), count + frames.shape[1]

        self._observer = observe
        for stage in bypassed:
            stage._observer = lambda frames: None
        try:
            with torch.no_grad():
                for batch in batches:
                    module(*split_batch(batch))
        finally:
            for stage in (self, *bypassed):
                stage._observer = None
        if count == 0:
            raise ValueError("fit() saw no frames. Pass a list or a DataLoader of clips longer than one window.")
        self.store(summary)
        self.frames_seen.fill_(count)
        self.is_fitted = True

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self.is_fitted = not self.frames_seen.is_meta and bool(self.frames_seen > 0)


class MomentStage(FittedStage):
    """Stores each channel's mean and standard deviation."""

    mean: Tensor
    std: Tensor

    def build(self, n_channels: int) -> int:
        self.register_buffer("mean", torch.zeros(n_channels, dtype=torch.float32))
        self.register_buffer("std", torch.ones(n_channels, dtype=torch.float32))
        return n_channels

    def summarise(self, summary: Any, frames: Tensor) -> Tensor:
        sums = torch.stack([torch.ones_like(frames), frames, frames * frames]).sum(-1)
        return sums if summary is None else summary + sums

    def store(self, summary: Tensor) -> None:
        mean, mean_square = summary[1:] / summary[0]
        self.mean.copy_(mean)
        self.std.copy_((mean_square - mean * mean).clamp_min(LEAST_VARIANCE).sqrt())
