"""The clips that a search hears: a sample of bounded size, with the classes as even as they can be."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.waveforms import float_samples

FOLDS = 4
_MOST_CLIPS, _MOST_SAMPLES, _LONGEST_CLIP, _FEWEST_OF_A_CLASS = 1200, 2**25, 2**17, 8
_CLIPS_TO_MEASURE, _SAMPLES_AT_ONCE, _SHARE_IN_NOISE = 32, 2**20, 0.75


class Sample(NamedTuple):
    audio: Tensor
    lengths: Tensor
    # Numbers from 0 up.
    classes: np.ndarray
    groups: np.ndarray
    # Each class's label.
    names: list[Any]

    def batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        size = max(_SAMPLES_AT_ONCE // self.audio.shape[1], 1)
        return zip(self.audio.split(size), self.lengths.split(size), strict=True)

    def folds(self, rng: np.random.Generator) -> np.ndarray:
        """Each clip's fold. A group stays whole, and goes where its classes are rarest so far."""
        counts = np.zeros((self.groups.max() + 1, len(self.names)))
        np.add.at(counts, (self.groups, self.classes), 1)
        held, fold_of_group = np.zeros((min(FOLDS, len(counts)), len(self.names))), np.zeros(len(counts), int)
        for group in rng.permutation(len(counts)):
            fold_of_group[group] = np.argmin(held @ counts[group] + 1e-6 * held.sum(1))
            held[fold_of_group[group]] += counts[group]
        return fold_of_group[self.groups]


def _keys(name: str, values: Any, n_clips: int) -> list[Hashable]:
    if len(values) != n_clips:
        raise ValueError(f"There are {n_clips} clips and {len(values)} {name}. Give one for each clip.")
    # Tensors would be told apart by their identity.
    keys = [each.item() if isinstance(each, Tensor | np.generic) and each.ndim == 0 else each for each in values]
    if wrong := [each for each in keys if not isinstance(each, Hashable) or isinstance(each, Tensor) or each != each]:
        raise TypeError(f"Each of the {name} must be one name or number, not {wrong[0]!r}.")
    return keys


def _checked_clip(clips: Sequence[Tensor], place: int, name: str = "clips") -> Tensor:
    clip = float_samples(clips[place]).detach().to("cpu", torch.float32)
    if clip.ndim != 1 or not len(clip):
        raise ValueError(f"{name}[{place}] has shape {tuple(clip.shape)}. Each must be one channel, (samples,).")
    if not clip.isfinite().all():
        raise ValueError(f"{name}[{place}] holds NaN or infinity.")
    return clip


def _loudest(clip: Tensor, samples: int) -> Tensor:
    if len(clip) <= samples:
        return clip
    step = max(samples // 64, 1)
    energies = clip[: len(clip) // step * step].reshape(-1, step).square().sum(1)
    start = min(int(energies.unfold(0, samples // step, 1).sum(1).argmax()) * step, len(clip) - samples)
    return clip[start : start + samples]


def _numbered(keys: Sequence[Hashable]) -> tuple[np.ndarray, list[Any]]:
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    return np.array([numbers[key] for key in keys]), list(numbers)


def draw_sample(clips: Sequence[Tensor], labels: Any, groups: Any, rng: np.random.Generator) -> Sample:
    """It reads only the clips that it takes, and of a long one keeps the loudest stretch."""
    labels = _keys("labels", labels, len(clips))
    groups = range(len(clips)) if groups is None else _keys("groups", groups, len(clips))
    members: dict[Hashable, list[int]] = {}
    for place in rng.permutation(len(clips)).tolist():
        members.setdefault(labels[place], []).append(place)
    if len(members) == 1:
        raise ValueError(f"Every clip has the label {labels[0]!r}. Tuning needs two classes or more to tell apart.")
    usable = [each for each in members.values() if len(each) >= FOLDS]
    if len(usable) < 2:
        raise ValueError(
            f"There are too few clips: {len(clips)}, in {len(members)} classes. Tuning needs two classes with {FOLDS} "
            "clips or more each, and gains by twenty."
        )
    in_turn = [place for row in itertools.zip_longest(*usable) for place in row if place is not None]
    sizes = [len(_checked_clip(clips, place)) for place in in_turn[:_CLIPS_TO_MEASURE]]
    longest = min(int(np.quantile(sizes, 0.9, method="higher")), _LONGEST_CLIP)
    count = min(_MOST_CLIPS, _MOST_SAMPLES // longest)
    rows = itertools.zip_longest(*usable[: count // _FEWEST_OF_A_CLASS])
    chosen = [place for row in rows for place in row if place is not None][:count]

    audio = torch.zeros(len(chosen), longest, dtype=torch.float32, device="cpu")
    lengths = torch.zeros(len(chosen), dtype=torch.int64, device="cpu")
    for row, place in enumerate(chosen):
        clip = _loudest(_checked_clip(clips, place), longest)
        audio[row, : len(clip)], lengths[row] = clip, len(clip)
    (classes, names), (group_numbers, _) = (_numbered([keys[place] for place in chosen]) for keys in (labels, groups))
    if (spread := sum(len(set(group_numbers[classes == each])) > 1 for each in range(len(names)))) < 2:
        raise ValueError(
            f"The probe is tested on other groups than it learned from, but each label lies in one group"
            f"{', all but one' * spread}. Give finer groups, or none."
        )
    return Sample(audio, lengths, classes, group_numbers, names)


def add_noise(sample: Sample, noise: Sequence[Tensor], snr: tuple[float, float], rng: np.random.Generator) -> None:
    """To three clips in four, in place: a random stretch of one of the noises, at a random SNR in dB."""
    if not len(noise):
        raise ValueError("noise is empty. Give one clip or more, or None.")
    sources = rng.integers(len(noise), size=len(sample.audio))
    for place in np.unique(sources).tolist():
        sound = _checked_clip(noise, place, "noise")
        for row in np.flatnonzero((sources == place) & (rng.random(len(sources)) < _SHARE_IN_NOISE)):
            clip = sample.audio[row, : sample.lengths[row]]
            stretch = sound[(torch.arange(len(clip), device="cpu") + int(rng.integers(len(sound)))) % len(sound)]
            clip += stretch * (clip.norm() / stretch.norm().clamp_min(1e-12) * 10 ** (-rng.uniform(*snr) / 20))
