"""A corpus: its clips, and the parts that they fall in."""

import hashlib
import os
import sys
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol, TypeVar

from ..._notices import counted, notice
from ..audio import Excerpt

PARTS = ("train", "validation", "test")
_PART_WORDS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("valid", "val", "dev", "validation"), "validation"),
    **dict.fromkeys(("test", "eval", "testing"), "test"),
}
# A stated duration within this of the file's is that of the whole file, rounded.
ROUNDING_SECONDS = 0.1


class Reading(Protocol):
    """The settings of ``corpus`` that a list needs."""

    @property
    def layout(self) -> str: ...

    @property
    def columns(self) -> dict[str, str | None]: ...

    @property
    def time_unit(self) -> str: ...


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
Member = TypeVar("Member")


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


def part_or_name(names: Sequence[str]) -> str:
    """The part that the first telling one of a clip's names stands for; or else its first name, for `settled`."""
    return next(filter(None, map(part_named, names)), next(iter(names), "."))


def without_other_names(by_name: dict[str, list[Member]]) -> dict[str, list[Member]]:
    """What has no part's name, such as ``holdout``, is training data only if nothing else is."""
    parts = {name: members for name, members in by_name.items() if name in PARTS}
    others = [name for name in by_name if name not in PARTS]
    if others and "train" in parts:
        notice(f"Left out, as not named like train, dev or test: {', '.join(map(repr, others[:12]))}.")
    elif others:
        parts["train"] = [member for name in others for member in by_name[name]]
    return parts


def settled(by_name: Parts) -> Parts:
    """The clips by their parts. A lone part is all the data there is, whatever its name."""
    parts = without_other_names(by_name)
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


def is_cut_by(duration: float, file_seconds: float) -> bool:
    """Whether a duration that came with no start means less than the whole file."""
    return 0 < duration < file_seconds - ROUNDING_SECONDS
