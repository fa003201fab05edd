"""Guards around a stage that a user wrote: the shape of its result, and the ends of a padded batch's items."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..ops.reference.sequences import frame_counts, frame_numbers, take_frames
from ..ops.runtime.modes import has_values

if TYPE_CHECKING:
    from .base import Stage


def check_result(stage: "Stage", values: Tensor, result: Any) -> None:
    """Refuses a result of another shape than the stage declares, which lengths, sizes and streams rely on."""
    if torch.jit.is_tracing():
        return
    name, n_out = type(stage).__name__, stage.bind(values.shape[1])
    if not isinstance(result, Tensor) or result.ndim != 3 or result.shape[0] != values.shape[0]:
        found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"{name} must return (batch, channels, frames) for {tuple(values.shape)}, not {found}.")
    if result.shape[1] != n_out:
        raise ValueError(
            f"{name} returned {result.shape[1]} channels, but declares {n_out}, so n_features would be wrong. "
            "Give it a build(n_channels) that returns the number of output channels."
        )
    if result.shape[2] != stage.output_lengths(values.shape[2]):
        raise ValueError(
            f"{name} turned {values.shape[2]} frames into {result.shape[2]}, so output_lengths would be wrong. "
            "Pad its ends, or give it an output_lengths(lengths) that says so."
        )


def with_item_ends(
    stage: "Stage", values: Tensor, lengths: Tensor, result: Tensor, before: int, after: int, stride: int
) -> Tensor:
    """The stage's `result`, with each item's last frames as they would be without the batch's padding.

    The stage treats the end of its input in some way of its own. So it runs once more, on short stretches that end
    where the items do. Where the lengths cannot be read, on a GPU or in a graph, an item that is shorter than such a
    stretch keeps the result that it got with zeros after it.
    """
    if after == 0 or _updates_batch_statistics(stage):
        return result
    # The first frames of a stretch are only context. A mirror at its end needs more frames than `after`.
    lead = -(-before // stride) * stride
    least = max(lead + after + stride - 1, after + 1)
    starts = (lengths - least).clamp_min(0) // stride * stride
    sizes = lengths - starts
    if lengths.is_cpu and has_values(lengths):
        wanted_sizes = sizes[(lengths > 0) & (lengths < values.shape[2])].unique().tolist()
    else:
        wanted_sizes = range(least, least + stride)
    starts, sizes = starts[:, None, None], sizes[:, None, None]
    places = frame_numbers(result) - starts // stride
    is_at_end = (places >= lead // stride) | (starts == 0)
    for size in wanted_sizes:
        sources = torch.minimum(starts + torch.arange(size, device=values.device), frame_counts(values, lengths) - 1)
        ends = stage.transform(take_frames(values, sources), None)
        mended = take_frames(ends, places.clamp(0, stage.output_lengths(size) - 1))
        result = torch.where(is_at_end & (sizes == size), mended, result)
    return result


def _updates_batch_statistics(stage: "Stage") -> bool:
    """Under batch normalisation the items depend on one another anyway, and a second run would skew the statistics."""
    return any(module.training and hasattr(module, "track_running_stats") for module in stage.modules())
