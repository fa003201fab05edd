"""The test conditions and the training augmentation, both made of the same degradations."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import soxr

from ..._checks import choice
from ...core.base import BaseFrontEnd
from ..config import Augment, Bench
from ..data.batches import Clips
from ..data.lead_ins import LeadIn, lead_in_samples
from .channels import apply_channel, channel_response, random_channel
from .degradations import add_noise, load_noises, load_rooms, read_noises, reverberate, simulated_room

CLEAN, STREAM = "clean", "stream"
SUMMARY_SNRS = (10, 0)


@dataclass(frozen=True)
class Condition:
    kind: str
    source: str = ""
    snr: float | None = None
    sound: Any = None

    @property
    def name(self) -> str:
        if self.kind == "noise":
            return f"{self.source}_{self.snr:g}db"
        return CLEAN if self.kind == CLEAN else f"{self.kind}_{self.source}"

    def describe(self) -> dict[str, Any]:
        return {"kind": self.kind, "source": self.source, "snr": self.snr}

    @property
    def lead_in(self) -> int:
        """The samples that `apply` puts before the clip."""
        return self.sound[0].samples if self.kind == STREAM else 0

    def apply(self, speech: np.ndarray, clip: int) -> np.ndarray:
        if self.kind == STREAM:
            lead_in, clips = self.sound
            return lead_in.before(speech, clips.read, len(clips), np.random.default_rng(clip))
        if self.snr is not None:
            # Seeded by the clip and the noise alone: the same for every front-end, seed, batch and SNR.
            return add_noise(
                speech, self.sound, self.snr, np.random.default_rng([zlib.crc32(ascii(self.source).encode()), clip])
            )
        return (
            speech
            if self.kind == CLEAN
            else (reverberate if self.kind == "room" else apply_channel)(speech, self.sound)
        )


def stream_conditions(frontend: BaseFrontEnd, clips: Clips) -> list[Condition]:
    """For a front-end that keeps a state: each clip straight after others, and after others with pauses."""
    samples = lead_in_samples(frontend)
    return [
        Condition(STREAM, name, sound=(LeadIn(samples, clips.sample_rate, pauses), clips))
        for name, pauses in (("speech", 0.0), ("pauses", 1.0))
        if samples
    ]


def summary_conditions(conditions: dict[str, dict[str, Any]]) -> list[str]:
    """Those behind the one figure for degraded speech: each noise at 10 and 0 dB, each room and each channel."""
    return [
        name
        for name, about in conditions.items()
        if about["kind"] not in (CLEAN, STREAM) and about["snr"] in (None, *SUMMARY_SNRS)
    ]


class NoisesAndRooms:
    """The noises and rooms at one sample rate."""

    def __init__(self, noise_folder: Path | None, room_folder: Path | None, sample_rate: int) -> None:
        self.sample_rate = sample_rate
        self.noises = load_noises(noise_folder, sample_rate)
        self.rooms = load_rooms(room_folder, sample_rate)

    def conditions(self, bench: Bench) -> list[Condition]:
        kinds = self.noises if bench.noises is None else [choice("noise", kind, self.noises) for kind in bench.noises]
        halves = {kind: self.noises[kind].test if bench.part == "test" else self.noises[kind].train for kind in kinds}
        return [
            Condition(CLEAN),
            *(
                Condition("noise", kind, snr, half)
                for kind, half in halves.items()
                for snr in dict.fromkeys(bench.snrs)
            ),
            *(Condition("room", name, sound=response) for name, response in self.rooms.items()),
            *(
                Condition("channel", name, sound=channel_response(name, self.sample_rate))
                for name in dict.fromkeys(bench.channels)
            ),
        ]


class Augmenter:
    """Uses none of the test's sounds: other noises or the other half of each, other rooms and random channels."""

    def __init__(self, settings: Augment, noises_and_rooms: NoisesAndRooms) -> None:
        self._settings, self._rate = settings, noises_and_rooms.sample_rate
        self._noises = [noise.train for noise in noises_and_rooms.noises.values()]
        if settings.noise_folder is not None:
            self._noises = list(read_noises(Path(settings.noise_folder), self._rate).values())
        folder = None if settings.room_folder is None else Path(settings.room_folder)
        self._rooms = list(load_rooms(folder, self._rate).values())

    def __call__(self, speech: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        settings = self._settings
        if settings.speed:
            speech = soxr.resample(speech, 100 + round(100 * rng.uniform(-settings.speed, settings.speed)), 100, "MQ")
        if rng.random() < settings.rooms:
            room = self._rooms[rng.integers(len(self._rooms))] if self._rooms else simulated_room(rng, self._rate)
            speech = reverberate(speech, room)
        if rng.random() < settings.noise:
            noise = self._noises[rng.integers(len(self._noises))]
            speech = add_noise(speech, noise, rng.uniform(min(settings.snr), max(settings.snr)), rng)
        if rng.random() < settings.channels:
            speech = apply_channel(speech, random_channel(rng, self._rate))
        return speech
