"""The speech, noise and rooms that runs share."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import processes
from ..bench.conditions import NoisesAndRooms
from ..config import Split
from ..data.batches import Clips
from ..data.corpora import PARTS, Corpus, read_corpus, synthetic


@dataclass(frozen=True)
class Audio:
    """Everything at one sample rate."""

    clips: dict[str, Clips]
    noises_and_rooms: NoisesAndRooms


class Data:
    def __init__(self, corpus: Corpus, noise: Path | None = None, rooms: Path | None = None) -> None:
        self.corpus, self._noise, self._rooms = corpus, noise, rooms
        self.synthetic_folder: tempfile.TemporaryDirectory[str] | None = None
        self._by_rate: dict[int, Audio] = {}

    @classmethod
    def open(cls, speech: Path | None, split: Split, noise: Path | None, rooms: Path | None) -> "Data":
        """With no `speech`, speaks a corpus of digits."""
        if speech is not None:
            data = cls(read_corpus(speech, split), noise, rooms)
        else:
            processes.say(synthetic.NOTICE)
            folder = tempfile.TemporaryDirectory(prefix="torchcep-digits-")
            synthetic.speak_digits(Path(folder.name))
            data = cls(Corpus("synthetic digits", read_corpus(Path(folder.name), split).parts), noise, rooms)
            data.synthetic_folder = folder
        processes.say(f"Read {data.corpus.describe()}.")
        return data

    def at(self, sample_rate: int) -> Audio:
        """Reads every header, so that a broken file is found before training starts."""
        if sample_rate not in self._by_rate:
            noises_and_rooms = NoisesAndRooms(self._noise, self._rooms, sample_rate)
            clips = {part: Clips(self.corpus.parts[part], sample_rate) for part in PARTS}
            if rates := sorted(set().union(*(part.other_rates for part in clips.values()))):
                processes.say(f"Resampling speech from {', '.join(map(str, rates))} Hz to {sample_rate} Hz.")
            self._by_rate[sample_rate] = Audio(clips, noises_and_rooms)
        return self._by_rate[sample_rate]

    def identity(self, sample_rate: int) -> dict[str, Any]:
        """What must stay the same for a run to be resumed."""
        noises_and_rooms = self.at(sample_rate).noises_and_rooms
        return {
            "corpus": self.corpus.fingerprint(),
            "noises": {kind: len(noise.train) + len(noise.test) for kind, noise in noises_and_rooms.noises.items()},
            "rooms": {name: len(response) for name, response in noises_and_rooms.rooms.items()},
        }
