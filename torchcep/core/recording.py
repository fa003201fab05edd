"""A front-end's call while an exporter or a tracer records it."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..ops.reference.sequences import first_frames
from ..ops.runtime.plain_operators import plain_operators
from ..ops.runtime.sizes import at_least
from ..ops.settings import Settings
from ..stages.base import Stage
from ..stages.scheduler import frame_stride, lengths_after

# Eighteen hours at 16 kHz. Twice as much would overflow the 32-bit sizes of some runtimes.
_MOST_SAMPLES = 2**30


def recorded(
    features_of: Callable[[Tensor, Tensor], Tensor],
    signal: Tensor,
    lengths: Tensor | None,
    settings: Settings,
    stages: Stage,
) -> Tensor:
    """A graph cannot branch on having no frame or one. So it works on two spare frames, and drops them last."""
    samples, hop_length, offset = signal.shape[1], settings.hop_length, settings.count_offset
    with plain_operators():
        if lengths is None:
            lengths = torch.ones(signal.shape[0], dtype=torch.int64, device=signal.device) * samples
        spare = 2 * hop_length * frame_stride([stages]) - min(offset, 0)
        features = features_of(torch.nn.functional.pad(signal, (0, spare)), lengths)
        counted = at_least(samples + offset, 0)
        if offset >= hop_length:
            # No samples give no frames. The exporter would decide a comparison at once, so a quotient gives 0 or 1.
            counted = samples + offset * ((samples + _MOST_SAMPLES - 1) // _MOST_SAMPLES)
        return first_frames(features, lengths_after([stages], counted // hop_length))
