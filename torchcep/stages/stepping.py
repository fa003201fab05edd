"""Each stage that can stream, on one step of a `Flow`."""

import functools
from collections.abc import Iterable

import torch
from torch import Tensor

from ..modules.base import is_built_in
from ..modules.registry import is_ours
from ..ops.flow import Flow, Memory, delayed_to, sliding_windows, through_context
from ..ops.moments import LEAST_GAIN
from ..ops.ranks import normal_scores, passing_nan_on
from ..ops.sequences import frame_numbers, mask_padding, take_frames
from ..ops.suppression import weighed_power_after
from .base import RecursiveStage, Stage, TrainingStage, frame_stride, run_stage
from .compose import Branches, Chain
from .gaussianization import Gaussianize
from .normalization import Normalize, NormalizeGain, WindowedStage, spread_of
from .pcen import NormalizeEnergy
from .pncc import NormalizePower, SuppressNoise, _WeighPower


def through_stages(stages: Iterable[Stage], flow: Flow, memory: Memory) -> Flow:
    for stage in stages:
        n_channels, total = stage.bind(flow.n_channels), stage.output_lengths(flow.total)
        flow = _through_stage(stage, flow, memory)._replace(n_channels=n_channels, total=total)
    return flow


def _through_stage(stage: Stage, flow: Flow, memory: Memory) -> Flow:
    if (
        stage.context is None
        or not is_ours(stage.stream)
        or (isinstance(stage, RecursiveStage) and not is_ours(type(stage)))
    ):
        raise ValueError(
            f"{type(stage).__name__} keeps a state of its own, which a StreamingStep cannot hold as tensors. "
            "Write it as a Stage with a context, or use frontend.stream()."
        )
    if isinstance(stage, TrainingStage):
        return flow
    if isinstance(stage, Chain | SuppressNoise):
        return through_stages(stage if isinstance(stage, Chain) else stage.steps, flow, memory)
    if isinstance(stage, Branches):
        branches = [through_stages([branch], flow, memory) for branch in stage]
        delay = max(branch.delay for branch in branches)
        values = torch.cat([delayed_to(branch, memory, delay).values for branch in branches], 1)
        return branches[0]._replace(values=values, delay=delay)
    if isinstance(stage, RecursiveStage):
        return flow._replace(values=_recursion(stage, flow, memory))
    if isinstance(stage, WindowedStage) and stage.window and is_built_in(stage):
        return flow._replace(values=_within_windows(stage, flow.values, *sliding_windows(flow, memory, stage.window)))
    if stage.context == (0, 0) and frame_stride([stage]) == 1:
        return flow._replace(values=run_stage(stage, flow.values, None))
    return through_context(flow, memory, functools.partial(_on_stretch, stage), *stage.context, frame_stride([stage]))


def _on_stretch(stage: Stage, values: Tensor, lengths: Tensor) -> Tensor:
    """A user's stage may count on zeros past an item's end, as it finds them when it is called alone."""
    return run_stage(stage, values if is_built_in(stage) else mask_padding(values, lengths), lengths)


def _recursion(stage: RecursiveStage, flow: Flow, memory: Memory) -> Tensor:
    """Frames before an item's start are replaced by ones that keep the recursion at its starting value."""
    values, wait, n_channels = flow.values, -flow.first(), flow.n_channels
    if isinstance(stage, _WeighPower):
        last = memory.recall(values, n_channels // 2, 3)
        tables = stage.neighbours, stage.asymmetric, stage.peak_hold
        result, envelopes = weighed_power_after(values, last.unbind(2), wait + stage.start_frame, *tables)
        memory.keep(torch.stack(envelopes, 2))
        return result
    if isinstance(stage, NormalizeEnergy):
        start = steady = torch.where(wait < 0, memory.recall(values, n_channels, 1), 1.0)
    else:
        assert isinstance(stage, NormalizePower)
        first_power = take_frames(values, wait.clamp(0, flow.n_frames - 1)).sum(1, keepdim=True)
        fresh = first_power if stage.mean == "first_frame" else stage.start
        start = torch.where(wait < 0, memory.recall(values, 1, 1), fresh)
        steady = start / n_channels
    result, state = stage.advance(torch.where(frame_numbers(values) < wait, steady, values), start[..., 0])
    memory.keep(state)
    return result


def _within_windows(stage: WindowedStage, values: Tensor, windows: Tensor, present: Tensor) -> Tensor:
    """Works out only the new frames. `transform` would do so for all that are held, and in float64."""
    count = present.long().sum(3).clamp_min(1)

    def mean(terms: Tensor, pooled: bool) -> Tensor:
        means = torch.where(present, terms, 0).sum(3) / count
        return means.mean(1, keepdim=True) if pooled else means

    if isinstance(stage, NormalizeGain):
        return values / mean(windows, not stage.per_band).clamp_min(LEAST_GAIN)
    if isinstance(stage, Gaussianize):
        balance = torch.where(present, (values[..., None] - windows).sign(), 0).sum(3)
        return passing_nan_on(normal_scores(balance.long() + count - 1, count, values.dtype), values)
    assert isinstance(stage, Normalize)
    # Starting from the present frame makes a constant exactly zero.
    origin = values[:, :1] if stage.pooled else values
    shifted = windows - origin[..., None]
    center = mean(shifted, stage.pooled)
    if not stage.variance:
        return values - origin - center
    deviations = shifted - center[..., None]
    n_values = count * values.shape[1] if stage.pooled else count
    return (values - origin - center) * spread_of(stage).inverse(mean(deviations * deviations, stage.pooled), n_values)
