"""Features of audio of any length, a piece at a time."""

import tempfile
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from ..core.base import BaseFrontEnd
from ..core.inspection import frames_last, plan_of
from ..core.stream import Stream
from ..io.audio import joined
from ..ops.reference.moments import Spread
from ..stages import Normalize, Stage
from ..stages.normalization import spread_of
from ..stages.scheduler import run_stages

_FRAMES_AT_ONCE = 4096


def _streams(stage: Stage) -> bool:
    try:
        stage.stream()
    except ValueError:
        return False
    return True


def extract(frontend: BaseFrontEnd, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yields ``(frames, features)``. The audio is held whole only under torchaudio's `pad`, which cannot stream.

    The features are held whole only if a stage other than a closing normalisation needs the whole utterance.
    """
    if getattr(frontend, "pad", 0):
        audio = torch.from_numpy(joined(blocks))
        yield frames_last(frontend, frontend(audio)).detach().numpy().T
        return
    stages = plan_of(frontend).tail
    n_streamed = next((place for place, stage in enumerate(stages) if not _streams(stage)), len(stages))
    pieces, rest = _streamed(frontend, n_streamed, blocks), stages[n_streamed:]
    if len(rest) == 1 and type(rest[0]) is Normalize and not rest[0].pooled:
        pieces = _normalized(pieces, spread_of(rest[0]))
    elif rest and (held := list(pieces)):
        with torch.no_grad():
            whole, held = torch.cat(held, 1)[None], []
            pieces = iter(run_stages(rest, whole, None)[0].split(_FRAMES_AT_ONCE, 1))
    for piece in pieces:
        if not piece.isfinite().all():
            raise ValueError("its samples are so large that the features overflow")
        yield piece.numpy().T


def _streamed(frontend: BaseFrontEnd, n_stages: int, blocks: Iterable[np.ndarray]) -> Iterator[Tensor]:
    stream = Stream(frontend, n_stages)
    for block in blocks:
        if (frames := frames_last(frontend, stream.push(torch.from_numpy(block)))).shape[1]:
            yield frames
    if (frames := frames_last(frontend, stream.flush())).shape[1]:
        yield frames


def _normalized(pieces: Iterable[Tensor], spread: Spread) -> Iterator[Tensor]:
    """The frames wait in a temporary file while their moments are summed."""
    with tempfile.TemporaryFile() as waiting:
        origin, sums, frames, n_pieces = None, torch.zeros((), dtype=torch.float64), 0, 0
        for piece in pieces:
            origin = piece[:, :1].double() if origin is None else origin
            shifted = piece - origin
            sums = sums + torch.stack([shifted, shifted * shifted]).sum(-1, keepdim=True)
            frames, n_pieces = frames + piece.shape[1], n_pieces + 1
            np.save(waiting, shifted.numpy())
        if not n_pieces:
            return
        mean, mean_square = sums / frames
        scale = spread.inverse(mean_square - mean * mean, torch.tensor(frames)) if spread.divides else 1
        waiting.seek(0)
        for _ in range(n_pieces):
            yield (torch.from_numpy(np.load(waiting)) - mean) * scale
