"""The speech, noise and rooms that runs share."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..._files import scratch
from ...io.finding import find_audio
from .. import processes
from ..bench.conditions import NoisesAndRooms
from ..config import Reading, Split
from ..data.batches import Clips
from ..data.corpora import PARTS, Corpus, read_corpus, synthetic
from ..data.survey import Survey, survey

# Runs of format 2 took only so much of each noise and room into their digest.
_BYTES_IN_FORMAT_2 = 2**20


def digest_of_files(paths: Iterable[Path], most_bytes: int | None = None) -> str:
    """Of their bytes, since decoders and resamplers differ by roundings from machine to machine."""
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            contents = hashlib.file_digest(file, "sha256").digest() if most_bytes is None else file.read(most_bytes)
        digest.update(b"%d" % path.stat().st_size + contents)
    return digest.hexdigest()[:16]


@dataclass(frozen=True)
class Audio:
    """Everything at one sample rate."""

    clips: dict[str, Clips]
    noises_and_rooms: NoisesAndRooms


class Data:
    def __init__(self, corpus: Corpus, noise: Path | None = None, rooms: Path | None = None) -> None:
        self._listed, self._noise, self._rooms = corpus, noise, rooms
        self.synthetic_folder: Path | None = None
        # How many clips of each part were left out as bad.
        self.skipped: dict[str, int] = {}
        self._by_rate: dict[int, Audio] = {}
        self._said: set[str] = set()
        self._whole: Data | None = None

    @classmethod
    def open(
        cls, speech: Path | None, split: Split, noise: Path | None, rooms: Path | None, reading: Reading | None = None
    ) -> "Data":
        """With no `speech`, speaks a corpus of digits."""
        if speech is not None:
            return cls(read_corpus(speech, split, reading), noise, rooms)
        processes.say(synthetic.NOTICE)
        folder = scratch.temporary_folder()
        synthetic.speak_digits(folder)
        data = cls(replace(read_corpus(folder, split), layout="synthetic digits"), noise, rooms)
        data.synthetic_folder = folder
        return data

    @cached_property
    def surveys(self) -> dict[str, Survey]:
        is_cached = self.synthetic_folder is None
        return {part: survey(self._listed.parts[part], f"the {part} part", is_cached) for part in PARTS}

    @property
    def corpus(self) -> Corpus:
        return replace(self._listed, parts={part: surveyed.clips for part, surveyed in self.surveys.items()})

    def say_once(self, message: str) -> None:
        """The runs of a comparison would all say the same."""
        if message not in self._said:
            self._said.add(message)
            processes.say(message)

    def without(self, places: dict[str, list[int]]) -> "Data":
        """The same data, less the clips at these places in each part."""
        rest = Data(self._listed, self._noise, self._rooms)
        rest.surveys = {part: surveyed.without(places.get(part, [])) for part, surveyed in self.surveys.items()}
        rest.synthetic_folder, rest._said, rest._whole = self.synthetic_folder, self._said, self
        rest.skipped = {part: self.skipped.get(part, 0) + len(places.get(part, [])) for part in PARTS}
        return rest

    def at(self, sample_rate: int) -> Audio:
        if sample_rate not in self._by_rate:
            noises_and_rooms = NoisesAndRooms(self._noise, self._rooms, sample_rate)
            clips = {part: Clips(surveyed, sample_rate) for part, surveyed in self.surveys.items()}
            found = np.unique(np.concatenate([surveyed.sample_rates for surveyed in self.surveys.values()]))
            if rates := sorted(set(found.tolist()) - {0, sample_rate}):
                self.say_once(f"Resampling speech from {', '.join(map(str, rates))} Hz to {sample_rate} Hz.")
            self._by_rate[sample_rate] = Audio(clips, noises_and_rooms)
        return self._by_rate[sample_rate]

    def listed_identity(self) -> str:
        """Of the clips' names, texts and audio, before any was skipped."""
        if self._whole is not None:
            return self._whole.listed_identity()
        digest = hashlib.sha256(self._listed.fingerprint().encode())
        # eSpeak NG does not repeat itself sample for sample.
        for surveyed in self.surveys.values() if self.synthetic_folder is None else ():
            digest.update(surveyed.digests.astype("<i8").tobytes())
        return digest.hexdigest()[:16]

    def identity(self, sample_rate: int, training_sounds: Iterable[Path] = ()) -> dict[str, Any]:
        """What must stay the same for a run to be resumed. `training_sounds` are the files that its config names."""
        sounds = [path for folder in (self._noise, self._rooms) if folder for path in find_audio(folder)]
        noises_and_rooms = self.at(sample_rate).noises_and_rooms
        return {
            "corpus": self.corpus.fingerprint(),
            "noises": {kind: len(noise.train) + len(noise.test) for kind, noise in noises_and_rooms.noises.items()},
            "rooms": {name: len(response) for name, response in noises_and_rooms.rooms.items()},
            "audio": self.listed_identity(),
            "noise_and_room_audio": digest_of_files(sounds, _BYTES_IN_FORMAT_2),
            "all_sounds": digest_of_files([*sounds, *training_sounds]),
        }
