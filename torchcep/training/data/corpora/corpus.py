"""A corpus, and the split that keeps its speakers apart."""

import hashlib
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ....io.audio import Excerpt
from ...config import Split

PARTS = ("train", "validation", "test")
_PART_PREFIXES = {
    "train": "train",
    "valid": "validation",
    "val": "validation",
    "dev": "validation",
    "test": "test",
    "eval": "test",
}


@dataclass(frozen=True, slots=True)
class Utterance:
    audio: Excerpt
    text: str
    speaker: str


def utterance(path: Path, text: str, speaker: str | None, start: float = 0.0, end: float | None = None) -> Utterance:
    """With no known speaker, a file counts as one."""
    words = " ".join(unicodedata.normalize("NFC", text).split())
    return Utterance(Excerpt(path, start, end), words, speaker or f"{path.parent.name}/{path.name}")


Parts = dict[str, list[Utterance]]


def part_named(name: str) -> str | None:
    """The part that a name such as ``train-clean-100``, ``dev`` or ``an4_test`` stands for."""
    words = "".join(letter if letter.isalpha() else " " for letter in name.lower()).split()
    known = {**_PART_PREFIXES, "training": "train", "validation": "validation", "testing": "test"}
    return next((known[word] for word in words if word in known), None)


@dataclass(frozen=True)
class Corpus:
    layout: str
    parts: Parts

    def fingerprint(self) -> str:
        """Changes when clips or transcripts do, and not when the folder moves."""
        digest = hashlib.sha256()
        for part in PARTS:
            for clip in self.parts[part]:
                digest.update(ascii((part, clip.audio.path.name, clip.audio.start, clip.audio.end, clip.text)).encode())
        return digest.hexdigest()[:16]

    def describe(self) -> str:
        counts = (
            f"{len(self.parts[part])} {part} clips ({len({clip.speaker for clip in self.parts[part]})} speakers)"
            for part in PARTS
        )
        clips = [clip for part in PARTS for clip in self.parts[part]]
        unnamed = len({clip.speaker for clip in clips}) == len(clips)
        return (
            f"{self.layout}: {', '.join(counts)}"
            + "; no speaker is known to recur, so each clip counts as one" * unnamed
        )


def completed(layout: str, parts: Parts, split: Split) -> Corpus:
    """Takes any part that is missing out of the training part, whole speakers at a time."""
    parts = {part: parts.get(part, []) for part in PARTS}
    for part, clips in parts.items():
        if clips and not any(clip.text for clip in clips):
            raise ValueError(f"Every transcript of the {part} part is empty.")
    missing = [part for part in ("test", "validation") if not parts[part]]
    speakers = sorted({clip.speaker for clip in parts["train"]})
    if len(speakers) <= len(missing):
        raise ValueError(
            f"The training part has {len(speakers)} speakers, too few to train on"
            + (
                f" and set others aside for {' and '.join(missing)}. Add speakers, or name the parts."
                if missing
                else "."
            )
        )
    remaining: Sequence[str] = [
        speakers[place] for place in np.random.default_rng(split.seed).permutation(len(speakers))
    ]
    for place, part in enumerate(missing):
        count = min(max(round(getattr(split, part) * len(speakers)), 1), len(remaining) - len(missing) + place)
        chosen, remaining = set(remaining[:count]), remaining[count:]
        parts[part] = [clip for clip in parts["train"] if clip.speaker in chosen]
        parts["train"] = [clip for clip in parts["train"] if clip.speaker not in chosen]
    return Corpus(layout, parts)
