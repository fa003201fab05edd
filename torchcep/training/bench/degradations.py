"""Noise and rooms: loading them, and applying them to a clip."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import signal

from ...io.audio import Excerpt, read_audio
from ...io.finding import find_audio

_TRAINING_SHARE = 0.5
_MOST_SECONDS, _MOST_FILES = 600, 120
_WHITE_SECONDS = 120


@dataclass(frozen=True)
class Noise:
    """One kind of noise, in two halves that share no sample. Validation uses the training half."""

    train: np.ndarray
    test: np.ndarray

    @classmethod
    def halved(cls, samples: np.ndarray) -> "Noise":
        return cls(*np.split(samples, [int(len(samples) * _TRAINING_SHARE)]))


def _without_silence(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """Recordings are often padded with digital silence, which no gain could bring to an SNR."""
    size = sample_rate // 100
    blocks = samples[: len(samples) // size * size].reshape(-1, size)
    # A constant offset is no noise.
    power = blocks.var(1, dtype=np.float64)
    return blocks[power > 1e-6 * power.sum() / max(len(power), 1)].reshape(-1)


def load_noises(folder: Path | None, sample_rate: int) -> dict[str, Noise]:
    """White noise, and the kinds in the folder."""
    white = np.random.default_rng(0).standard_normal(_WHITE_SECONDS * sample_rate, dtype=np.float32)
    kinds = {"white": white, **({} if folder is None else read_noises(folder, sample_rate))}
    return {kind: Noise.halved(samples) for kind, samples in kinds.items()}


def read_noises(folder: Path, sample_rate: int) -> dict[str, np.ndarray]:
    """A kind for each subfolder, and for each file that lies directly in the folder."""
    noises, files = dict[str, np.ndarray](), dict[str, list[Path]]()
    for path in _recordings(folder):
        files.setdefault(path.stem if path.parent == folder else path.relative_to(folder).parts[0], []).append(path)
    for kind, paths in files.items():
        paths = paths[:: -(-len(paths) // _MOST_FILES)]
        excerpts = (read_audio(Excerpt(path), sample_rate, _MOST_SECONDS / len(paths)) for path in paths)
        samples = np.concatenate([_without_silence(excerpt, sample_rate) for excerpt in excerpts])
        if len(samples) < sample_rate // 5:
            raise ValueError(f"The noise {kind!r} in {folder} has less than 0.2 s of sound.")
        noises[kind] = samples
    return noises


def _recordings(folder: Path) -> list[Path]:
    if not (paths := find_audio(folder)):
        raise ValueError(f"The folder {folder} holds no audio files.")
    return paths


def add_noise(speech: np.ndarray, noise: np.ndarray, snr: float, rng: np.random.Generator) -> np.ndarray:
    """Adds a random stretch of `noise`, scaled so that the whole clip has exactly `snr` dB."""
    start = int(rng.integers(len(noise)))
    stretch = noise[start : start + len(speech)]
    if len(stretch) < len(speech):
        stretch = np.concatenate([stretch, np.resize(noise[: len(speech)], len(speech) - len(stretch))])
    ratio = float(np.square(speech).sum()) / max(float(np.square(stretch).sum()), 1e-30)
    return speech + stretch * np.float32((ratio / 10 ** (snr / 10)) ** 0.5)


def load_rooms(folder: Path | None, sample_rate: int) -> dict[str, np.ndarray]:
    """Impulse responses of unit energy that begin with the direct sound."""
    rooms: dict[str, np.ndarray] = {}
    if folder is None:
        return rooms
    for path in _recordings(folder):
        # Averaging two microphones' responses would add a comb filter.
        response = read_audio(Excerpt(path, channel=0), sample_rate, most_seconds=10)
        if not response.any():
            raise ValueError(f"The impulse response {path} is silent.")
        onset = int((np.abs(response) >= 0.1 * np.abs(response).max()).argmax())
        response = response[max(onset - sample_rate // 1000, 0) :]
        name = path.relative_to(folder).with_suffix("").as_posix()
        rooms[name + path.suffix if name in rooms else name] = response / np.linalg.norm(response)
    return rooms


def simulated_room(rng: np.random.Generator, sample_rate: int) -> np.ndarray:
    """A direct sound, then noise that decays by 60 dB in 0.15 to 0.8 s."""
    decay = np.geomspace(1, 1e-3, int(rng.uniform(0.15, 0.8) * sample_rate))
    response = rng.standard_normal(len(decay)) * decay
    response[0] = np.linalg.norm(response) * 10 ** (rng.uniform(-10, 5) / 20)
    return (response / np.linalg.norm(response)).astype(np.float32)


def reverberate(speech: np.ndarray, response: np.ndarray) -> np.ndarray:
    """The clip keeps its length."""
    return signal.fftconvolve(speech, response[: len(speech)])[: len(speech)]
