"""The flags that tell a server which frames hold speech."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .building_blocks import move
from .wiener import FirstPass

_EARLY_BLOCKS = 14
# A frame's vote is cast this many blocks after it, and its flag depends on this many votes from its own on.
DELAY, _VOTES = 4, 7


def measures(first_pass: FirstPass) -> Tensor:
    """``(batch, blocks, 4)``: what `votes` needs of the first Wiener pass."""
    _, gains, band_gains, speech_has_lasted = first_pass
    spread, whole = gains[..., :-1].var(2, correction=0), band_gains.sum(2).square() - 3
    return torch.stack([spread, whole, band_gains[..., 1:4].mean(2), speech_has_lasted[..., 0]], 2)


def _rises(
    values: Sequence[float], low: float, drop: float, fire: float, learning: int, level: float
) -> Iterator[bool]:
    """Whether each value stands out from their running `level`, which the first `learning` values raise at once."""
    for place, value in enumerate(values):
        if place < learning:
            level = max(level, value)
        if low * level < value < 1.5 * level:
            level = move(level, value, 0.2)
        if value <= drop * level:
            level = move(level, value, 0.03)
        yield value > fire * level


def _blocks_before_speech(values: Sequence[float]) -> int:
    """Among the early blocks: speech shows as a jump above their mean."""
    mean = 0.0
    for place, value in enumerate(values[:_EARLY_BLOCKS]):
        mean = 1.1 * (place * mean + value) / (place + 1)
        if mean and value / mean > 2.5:
            return place
    return _EARLY_BLOCKS


def votes(item: Tensor) -> list[tuple[bool, bool, bool, bool]]:
    """The four tests for each frame, from one item's `measures`, ``(blocks, 4)``, from its start on."""
    spread, whole, low_bands, speech_has_lasted = item.mT.tolist()
    smoothed = [0.75 * value + 0.25 * before for before, value in itertools.pairwise([0.0, *low_bands])]
    tests = (
        _rises(spread, 0.85, 0.25, 1.65, _EARLY_BLOCKS, 0.0),
        _rises(whole, 0.75, 0.5, 1.65, _blocks_before_speech(whole), whole[0]),
        _rises(smoothed, 0.75, 0.5, 3.25, _EARLY_BLOCKS, 0.0),
        map(bool, speech_has_lasted),
    )
    return list(zip(*tests, strict=True))[DELAY:]


def speech_flags(item: Tensor) -> list[bool]:
    """Three votes in a row hold the flag for five frames, and four for longer."""
    raw, flags = list(map(any, votes(item))), []
    long = short = 0
    long_hold = 23
    for frame in range(len(raw)):
        # Past the end, the program's buffer still holds the votes of seven frames earlier.
        ahead = (raw[max(at - _VOTES * (at >= len(raw)), 0)] for at in range(frame, frame + _VOTES))
        longest = max((len(list(run)) for vote, run in itertools.groupby(ahead) if vote), default=0)
        if longest >= 4:
            long, long_hold = long_hold, 50 if frame <= 24 else long_hold
        if longest >= 3:
            short = 5
        else:
            long, short = max(long - 1, 0), max(short - 1, 0)
        flags.append(long > 0 or short > 0)
    return flags
