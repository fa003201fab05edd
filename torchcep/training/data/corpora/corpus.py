"""A corpus: its clips, and the parts that they fall in."""

import hashlib
import os
import sys
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ...._notices import counted
from ....io.audio import Excerpt

PARTS = ("train", "validation", "test")
_PART_WORDS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("valid", "val", "dev", "validation"), "validation"),
    **dict.fromkeys(("test", "eval", "testing"), "test"),
}


class Utterance(NamedTuple):
    audio: Excerpt
    text: str
    speaker: str
    # Its key in the data, if it has one.
    name: str | None = None
    # A duration that came with no start. Only the file can tell whether that means a cut.
    duration: float | None = None

    def __str__(self) -> str:
        return str(self.audio) if self.name is None else f"{self.name} ({self.audio})"


def _file_as_speaker(audio: Excerpt) -> str:
    folder, name = os.path.split(os.path.normpath(audio.file))
    return f"{os.path.basename(folder)}/{name}"


def utterance(
    audio: Excerpt | Path, text: str, speaker: str | None, name: str | None = None, duration: float | None = None
) -> Utterance:
    """With no known speaker, a file counts as one."""
    audio = audio if isinstance(audio, Excerpt) else Excerpt(str(audio))
    words = " ".join(unicodedata.normalize("NFC", text).split())
    return Utterance(audio, words, sys.intern(speaker) if speaker else _file_as_speaker(audio), name, duration)


Parts = dict[str, list[Utterance]]


def parts_named(name: str) -> list[str]:
    words = "".join(letter if letter.isalpha() else " " for letter in name.lower()).split()
    # "train_no_dev" is what the validation part leaves.
    return [
        _PART_WORDS[word]
        for before, word in zip(["", *words], words, strict=False)
        if word in _PART_WORDS and before != "no"
    ]


def part_named(name: str) -> str | None:
    """The part that a name such as ``train-clean-100``, ``an4_test`` or ``train_dev`` stands for."""
    named = parts_named(name)
    return "validation" if named[:2] == ["train", "validation"] else next(iter(named), None)


def at_least_train(parts: Parts) -> Parts:
    """A lone part is all the data there is, whatever its name."""
    return {"train": next(iter(parts.values()))} if len(parts) == 1 else parts


class Listing(NamedTuple):
    """What a layout's reader finds. It has no parts if the data is in another layout."""

    parts: Parts
    # Whether the texts are classes, not transcripts.
    are_labels: bool = False


@dataclass(frozen=True)
class Corpus:
    layout: str
    parts: Parts
    are_labels: bool = False
    # The parts that the data does not name, and that were taken from the training part.
    chosen: tuple[str, ...] = ()

    def fingerprint(self) -> str:
        """Changes when clips or transcripts do, and not when the folder moves."""
        digest = hashlib.sha256()
        for part in PARTS:
            for clip in self.parts[part]:
                file, start, end, channel = clip.audio
                fields = part, os.path.basename(file), start, end, clip.text
                digest.update(ascii(fields if channel is None else (*fields, channel)).encode())
        return digest.hexdigest()[:16]

    def describe(self) -> str:
        counts = (
            f"{counted(len(clips), f'{part} clip')} ({counted(len({clip.speaker for clip in clips}), 'speaker')})"
            for part in PARTS
            if (clips := self.parts[part])
        )
        unnamed = all(clip.speaker == _file_as_speaker(clip.audio) for clips in self.parts.values() for clip in clips)
        return f"{self.layout}: {', '.join(counts)}" + "; no speaker is named, so each file counts as one" * unnamed
