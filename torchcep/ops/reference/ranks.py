"""Gaussianisation: each value becomes the normal score of its rank."""

import torch
from torch import Tensor

from ..runtime.modes import is_recording_for_elsewhere, is_recording_graph
from ..runtime.torch_internals import is_exporting
from .sequences import doubled_ranks, frame_counts, frame_numbers, local_mean, mask_padding

LEAST_SCALE = 1e-15
LEAST_SLOPE = 1e-6
# Its square fits in float32.
MOST_RATIO = 1e18
_COMPARISONS_AT_ONCE = 2**24


def normal_scores(doubled: Tensor, counts: Tensor | int, dtype: torch.dtype) -> Tensor:
    """``ndtri((rank + 0.5) / counts)`` for ranks counted from 0 and doubled."""
    # Mirroring the upper half keeps its tail as precise as the lower one, and the middle exactly zero.
    side = (counts - 1 - doubled).sign()
    tail = torch.minimum(doubled + 1, 2 * counts - 1 - doubled).clamp_min(1).to(dtype) / (2 * counts)
    has_ndtri = tail.device.type in ("cpu", "cuda") and not is_recording_for_elsewhere()
    return side * (torch.special.ndtri(tail) if has_ndtri else _lower_quantile(tail))


def _lower_quantile(tail: Tensor) -> Tensor:
    """ndtri up to one half, for ONNX and MPS, which have none: Hastings' start, and a Newton step if erf is precise."""
    t = (-2 * tail.log()).sqrt()
    start = (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    step = (0.5 - tail + 0.5 * torch.erf(start / 2**0.5)) * (start * start / 2).exp() * (2 * torch.pi) ** 0.5
    return torch.where(tail > 1e-4, start - step, start)


def with_stand_in(scores: Tensor, values: Tensor, scale: Tensor) -> Tensor:
    """The exact scores, with the gradient of ``asinh(values / scale)``.

    That curve rises like the ranks of heavy-tailed values, and like them it ignores a gain.
    """
    smooth = torch.asinh(values / scale.clamp_min(LEAST_SCALE))
    smooth = torch.where(scale > LEAST_SCALE, smooth, 0)
    return scores + (smooth - smooth.detach())


def needs_gradient(values: Tensor) -> bool:
    """A trace must record the same steps with and without gradients."""
    if torch.jit.is_tracing():
        return not torch.onnx.is_in_onnx_export()
    return values.requires_grad and not is_exporting()


def passing_nan_on(scores: Tensor, values: Tensor) -> Tensor:
    """NaN has a rank like any value, and would come out as a finite score."""
    return torch.where(values.isnan(), torch.nan, scores)


def gaussianized(values: Tensor, lengths: Tensor | None, window: int | None, pooled: bool) -> Tensor:
    """Among the item's frames, or the last `window`. With `pooled`, among those of all channels."""
    if pooled:
        # Frame after frame in one channel, an item's values come before its padding.
        n_channels = values.shape[1]
        counts = None if lengths is None else lengths * n_channels
        scores = gaussianized(values.mT.flatten(1)[:, None], counts, window, False)
        if is_recording_for_elsewhere():
            # A reshape would put a condition on the length.
            channels = torch.arange(n_channels, device=values.device)
            return scores[:, 0][:, frame_numbers(values) * n_channels + channels[:, None]]
        return scores.reshape(values.shape[0], -1, n_channels).mT.contiguous()
    if window is None:
        possible = torch.arange(2 * values.shape[-1], device=values.device)
        table = normal_scores(possible, frame_counts(values, lengths), values.dtype)
        scores = table.expand(values.shape[0], values.shape[1], -1).gather(-1, doubled_ranks(values, lengths))
        scores = passing_nan_on(scores, values)
    else:
        scores = sliding_scores(values.detach(), window, 0)
    if not needs_gradient(values):
        return scores
    return with_stand_in(scores, mask_padding(values, lengths), _robust_scale(values, lengths, window))


def _robust_scale(values: Tensor, lengths: Tensor | None, window: int | None) -> Tensor:
    """The mean fourth root of the distance from the mean, to the fourth power.

    That follows the bulk of the values, where a variance would follow the few peaks. But a root's slope is infinite
    at zero, so roundings would decide its gradient. It gets that of a scale which holds the mean of
    ``log(1 + (distance / scale) ** 2)`` constant, which is smooth, and also grows in proportion to a gain.
    """
    centered = mask_padding(values - local_mean(values, lengths, window), lengths)
    scale = local_mean((centered.detach().abs() + LEAST_SCALE / 4) ** 0.25, lengths, window) ** 4
    squares = (centered / scale.clamp_min(LEAST_SCALE)).clamp(-MOST_RATIO, MOST_RATIO).square()
    level = local_mean(torch.log1p(squares) / 2, lengths, window)
    slope = local_mean(squares / (1 + squares), lengths, window).detach()
    return scale * (1 + (level - level.detach()) / slope.clamp_min(LEAST_SLOPE))


def sliding_scores(values: Tensor, window: int, first: int) -> Tensor:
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
        others = values[:, :, earlier.clamp_min(0)]
        balance = balance + ((present[..., None] - others).sign() * (earlier >= 0)).sum(-1)
    counts = (places + 1).clamp_max(window)
    return passing_nan_on(normal_scores(balance.long() + counts - 1, counts, values.dtype), present)
