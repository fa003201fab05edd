"""What a stream has heard before a clip.

A front-end that keeps a state gives other features within a stream than on a clip alone, where it starts cold.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core.base import BaseFrontEnd
from ...stages import RecursiveStage, Stage
from ...stages.normalization import WindowedStage

# The time constant of PNCC's running mean, the slowest of our recursions.
_RECURSION_FRAMES = 1000
_MOST_SECONDS = 30
_PAUSE_SECONDS, _PAUSE_DB = (0.1, 4.0), (-100.0, -50.0)


def lead_in_samples(frontend: BaseFrontEnd) -> int:
    """How long its state remembers, in whole hops. It is 0 if it keeps none, or cannot stream."""
    stages = [stage for stage in frontend.modules() if isinstance(stage, Stage)]
    windows = [stage.window or 0 for stage in stages if isinstance(stage, WindowedStage)]
    frames = max([*windows, _RECURSION_FRAMES * any(isinstance(stage, RecursiveStage) for stage in stages)])
    try:
        frontend.stream()
    except ValueError:
        return 0
    return min(frames, _MOST_SECONDS * frontend.sample_rate // frontend.output_hop_length) * frontend.output_hop_length


class LeadIn(NamedTuple):
    """So many samples of other clips, of which a share is followed by a pause with faint noise."""

    samples: int
    sample_rate: int
    pauses: float

    def before(
        self, clip: np.ndarray, other: Callable[[int], np.ndarray], n_others: int, rng: np.random.Generator
    ) -> np.ndarray:
        pieces, missing = [clip], self.samples
        loudness = np.float32(10 ** (rng.uniform(*_PAUSE_DB) / 20))
        while missing > 0:
            earlier = other(int(rng.integers(n_others)))[-missing:]
            pause = int(rng.uniform(*_PAUSE_SECONDS) * self.sample_rate) if rng.random() < self.pauses else 0
            # An empty clip counts as a pause too, so that the loop ends.
            pause = min(pause if len(earlier) else missing, missing)
            pieces += [loudness * rng.standard_normal(pause, dtype=np.float32), earlier]
            missing -= pause + len(earlier)
        return np.concatenate(pieces[::-1])[-missing:]
