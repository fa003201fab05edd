"""Clips read as they are needed, and batched by length."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, Sampler

from ...io.audio import joined
from ...io.segments import Reader
from .lead_ins import LeadIn
from .survey import Survey

_CACHE_BYTES = 2**28
_BATCHES_PER_POOL = 8
_SHARE_OF_PAUSES = 0.4
_LONG_SECONDS, _LONG_TIMES_MEDIAN = 40, 4

Augmentation = Callable[[np.ndarray, np.random.Generator], np.ndarray]


class Batch(NamedTuple):
    waveforms: Tensor
    lengths: Tensor
    texts: list[str]
    # The samples before each clip, which the lengths count too.
    lead_in: int = 0


def padded(clips: Sequence[np.ndarray]) -> tuple[Tensor, Tensor]:
    # A little padding keeps a batch of empty clips from looking transposed.
    waveforms = np.zeros((len(clips), max(16, *map(len, clips))), np.float32)
    for row, clip in zip(waveforms, clips, strict=True):
        row[: len(clip)] = clip
    return torch.from_numpy(waveforms), torch.tensor([len(clip) for clip in clips])


class Clips:
    """The audio of some utterances. The first that are read stay in memory, up to `cache_bytes`."""

    def __init__(self, surveyed: Survey, sample_rate: int) -> None:
        self.utterances, self.seconds, self.sample_rate = surveyed.clips, surveyed.seconds, sample_rate
        self._cache: dict[int, np.ndarray] = {}
        self.cache_bytes, self._cached_bytes = _CACHE_BYTES, 0
        self._reader = Reader(clip.audio for clip in self.utterances)

    def __len__(self) -> int:
        return len(self.utterances)

    def read(self, index: int) -> np.ndarray:
        clip = self._cache.get(index)
        if clip is None:
            clip = joined(self._reader.blocks(self.utterances[index].audio, self.sample_rate))
            if self._cached_bytes + clip.nbytes <= self.cache_bytes:
                self._cache[index], self._cached_bytes = clip, self._cached_bytes + clip.nbytes
        return clip

    def groups(self, most_seconds: float) -> list[list[int]]:
        """All clips from short to long, in groups whose padded audio is `most_seconds` at most, or one clip."""
        groups: list[list[int]] = [[]]
        for index in np.argsort(self.seconds, kind="stable").tolist():
            if groups[-1] and (len(groups[-1]) + 1) * self.seconds[index] > most_seconds:
                groups.append([])
            groups[-1].append(index)
        return groups


class Batches(Dataset[Batch]):
    """A key is an epoch and clip numbers, so that augmentation is the same for any workers, and after a resume."""

    def __init__(self, clips: Clips, augment: Augmentation | None = None, seed: int = 0) -> None:
        self.clips, self._augment, self._seed = clips, augment, seed
        self._lead_in, self._share_in_streams = 0, 0.0

    def in_streams(self, lead_in: int, share: float) -> "Batches":
        """The same, but in this share of the batches each clip follows so many samples of the others."""
        batches = copy.copy(self)
        batches._lead_in, batches._share_in_streams = lead_in, share
        return batches

    def __getitem__(self, key: tuple[int, list[int]]) -> Batch:
        epoch, indices = key
        clips = [self.clips.read(index) for index in indices]
        rng = np.random.default_rng([self._seed, epoch, indices[0]])
        if self._augment is not None:
            clips = [self._augment(clip, rng) for clip in clips]
        samples = self._lead_in if rng.random() < self._share_in_streams else 0
        if samples:
            lead_in = LeadIn(samples, self.clips.sample_rate, _SHARE_OF_PAUSES)
            clips = [lead_in.before(clip, clips.__getitem__, len(clips), rng) for clip in clips]
        return Batch(*padded(clips), [self.clips.utterances[index].text for index in indices], samples)

    def labeled(self) -> Iterator[tuple[Tensor, Tensor, list[str]]]:
        """All clips, as the design of a filterbank takes them."""
        return ((batch.waveforms, batch.lengths, batch.texts) for batch in self.in_order())

    def in_order(self, epoch: int = 0, most_seconds: float = 128) -> Iterator[Batch]:
        return (self[epoch, group] for group in self.clips.groups(most_seconds))


class ShuffledByLength(Sampler[tuple[int, list[int]]]):
    """Sorts random pools of clips by length, and deals the batches out evenly to the processes.

    A clip that is far longer than most is a batch by itself, so that none is padded to it.
    """

    def __init__(self, seconds: np.ndarray, batch_size: int, seed: int, rank: int = 0, world_size: int = 1) -> None:
        self._seconds, self._seed, self._rank, self._world_size = seconds, seed, rank, world_size
        is_long = seconds > max(_LONG_SECONDS, _LONG_TIMES_MEDIAN * np.median(seconds))
        self._usual, self._long = np.flatnonzero(~is_long), np.flatnonzero(is_long)
        self._n_batches = -(-len(self._usual) // batch_size)
        self._epoch = 0

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def __len__(self) -> int:
        return -(-(self._n_batches + len(self._long)) // self._world_size)

    def __iter__(self) -> Iterator[tuple[int, list[int]]]:
        rng = np.random.default_rng([self._seed, self._epoch])
        # Even sizes leave no last batch of one short clip, which would upset batch normalisation.
        shuffled = np.array_split(self._usual[rng.permutation(len(self._usual))], self._n_batches)
        batches = list(self._long[:, None])
        for first in range(0, self._n_batches, _BATCHES_PER_POOL):
            members = shuffled[first : first + _BATCHES_PER_POOL]
            pool = np.concatenate(members)
            batches += np.array_split(pool[np.argsort(self._seconds[pool], kind="stable")], len(members))
        order = np.resize(rng.permutation(len(batches)), len(self) * self._world_size)
        return ((self._epoch, batches[place].tolist()) for place in order[self._rank :: self._world_size])
