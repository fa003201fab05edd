"""Stages whose statistics are fitted on data once, and stored."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..ops.reference.sequences import frame_numbers
from ..ops.runtime.modes import has_values, outside_any_mode
from ..ops.settings import in_type_of
from ..ops.specs import steps
from .base import Stage
from .inputs import refuse_labels_as_lengths

LEAST_VARIANCE = 1e-10


def split_batch(batch: Any) -> tuple[Tensor, Any]:
    """A batch is a tensor, or a tensor and its lengths."""
    if isinstance(batch, Tensor):
        return batch, None
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise TypeError("Each batch must be a tensor, or a pair of a tensor and its lengths.")
    values, lengths = batch
    refuse_labels_as_lengths(values, lengths)
    return values, lengths


class FitCheck(NamedTuple):
    """The last check of whether a stage is fitted: the `frames_seen` buffer itself, and whether it was above zero."""

    buffer: Tensor
    was_fitted: bool = False


def _is_zero(count: Tensor) -> bool:
    return type(count) is Tensor and not count.is_meta and not count.gt(0).any()


class FittedStage(Stage, internal=True):
    """Refuses to run before `fit`, or before fitted statistics reach it in any other way."""

    frames_seen: Tensor
    _sized_by_state = True

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("frames_seen", torch.zeros((), dtype=torch.int64))
        self._fit_check = FitCheck(self.frames_seen)
        self._observer: Callable[[Tensor], None] | None = None

    @property
    def is_fitted(self) -> bool:
        """Whether it holds statistics."""
        return not self.frames_seen.is_meta and bool(self.frames_seen > 0)

    def summarise(self, summary: Any, frames: Tensor) -> Any:
        """Adds frames to a summary of bounded size, and returns it.

        Args:
            summary: What the call before returned, or None at first.
            frames: ``(channels, frames)`` in float64.
        """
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
        count = self.frames_seen
        if has_values(count):
            self._refuse_unless(self._check_fit(count))
            return self.apply_fitted(values)
        # A compiler or a transform has put a stand-in for the buffer, so the real one is checked. The graph tests the
        # stand-in too, since it may be given other statistics later.
        self._refuse_unless(not outside_any_mode(_is_zero, self._fit_check.buffer))
        return torch.where(count > 0, self.apply_fitted(values), torch.nan)

    def _check_fit(self, count: Tensor) -> bool:
        # Reading from a GPU makes the host wait, so there one positive answer lasts until the buffer is replaced.
        last = self._fit_check
        if count.is_cpu or last.buffer is not count or not last.was_fitted:
            is_fitted = count.item() > 0
            if last.buffer is not count or last.was_fitted != is_fitted:
                self._fit_check = FitCheck(count, is_fitted)
        return self._fit_check.was_fitted

    def _state_that_starts_at_zero(self) -> list[Tensor]:
        return list(self.buffers(recurse=False))

    def _refuse_unless(self, is_fitted: bool) -> None:
        if not is_fitted:
            raise RuntimeError(f"{type(self).__name__} has no statistics yet. Call .fit(batches), or load fitted ones.")

    def fit(self, batches: Iterable[Any]) -> Self:
        """Fits the statistics, and returns the stage.

        Args:
            batches: Each is ``(..., channels, frames)``, alone or paired with its lengths in frames.
        """
        self.fit_through(self, batches)
        return self

    def fit_through(
        self, module: Callable[[Tensor, Any], Tensor], batches: Iterable[Any], bypassed: Sequence["FittedStage"] = ()
    ) -> None:
        """Fits on what reaches this stage while a larger module runs.

        Args:
            module: Takes a batch and its lengths.
            batches: The inputs of `module`, each alone or paired with its lengths.
            bypassed: Later stages that await their turn, and meanwhile pass their input on.
        """
        summary, count = None, 0

        def observe(frames: Tensor) -> None:
            nonlocal summary, count
            if not frames.isfinite().all():
                raise ValueError("The data given to fit() holds NaN or infinity.")
            if frames.shape[1]:
                summary, count = self.summarise(summary, frames), count + frames.shape[1]

        with passing_through([self], observe), passing_through(bypassed), torch.no_grad():
            for batch in batches:
                module(*split_batch(batch))
        if count == 0:
            raise ValueError("fit() saw no frames. Pass a list or a DataLoader of clips longer than one window.")
        self.store(summary)
        self.frames_seen.fill_(count)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._fit_check = FitCheck(self.frames_seen)
        return self

    def train(self, mode: bool = True) -> Self:
        self._fit_check = FitCheck(self.frames_seen)
        return super().train(mode)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._fit_check = FitCheck(self.frames_seen)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        super()._load_from_state_dict(*arguments)
        self._fit_check = FitCheck(self.frames_seen)


@contextmanager
def passing_through(
    stages: Sequence[FittedStage], observer: Callable[[Tensor], None] = lambda frames: None
) -> Iterator[None]:
    """Meanwhile these stages show their valid frames to `observer`, and pass their input on unchanged."""
    for stage in stages:
        stage._observer = observer
    try:
        yield
    finally:
        for stage in stages:
            stage._observer = None


class MomentStage(FittedStage, internal=True):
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
        count, total, total_square = summary
        mean, mean_square = total / count, total_square / count
        self.mean.copy_(mean)
        self.std.copy_((mean_square - mean * mean).clamp_min(LEAST_VARIANCE).sqrt())

    def _fitted_step(self, tables: list[Tensor]) -> steps.Step:
        raise NotImplementedError

    def apply_fitted(self, values: Tensor) -> Tensor:
        tables: list[Tensor] = []
        step = self._fitted_step(tables)
        return step.reference(values, None, iter([in_type_of(values, table) for table in tables]))

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        # In any other case `transform` has more to do: it shows the frames to `fit`, or refuses, or guards a graph.
        count = self.frames_seen
        is_ready = self._observer is None and has_values(count) and self._check_fit(count)
        return self._fitted_step(tables) if is_ready else None


def standardizing_step(means: Tensor | None, deviations: Tensor | None, tables: list[Tensor]) -> steps.Step:
    tables += [table for table in (means, deviations) if table is not None]
    return steps.Standardize(0 if means is None else means.shape[0], 0 if deviations is None else deviations.shape[0])
