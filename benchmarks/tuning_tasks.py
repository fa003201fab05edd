"""Labelled sounds for tuning.py. Each task has other speakers, instruments or recordings in its test part."""

import struct
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

import torchcep

PITCHES = range(40, 88)
# General MIDI's pitched programs, less those that sound another note than they are given.
PROGRAMS = [
    0,
    4,
    6,
    11,
    12,
    19,
    21,
    22,
    24,
    25,
    26,
    27,
    40,
    41,
    42,
    45,
    46,
    48,
    52,
    56,
    57,
    60,
    64,
    65,
    66,
    68,
    69,
    70,
    71,
    73,
]
WIDE_RATE = 48000


class Part(NamedTuple):
    audio: torch.Tensor
    labels: torch.Tensor
    groups: list


class Task(NamedTuple):
    rate: int
    train: Part
    test: Part


def _part(paths, rate, seconds):
    classes = sorted({path.parent.name for path in paths})
    audio = torch.zeros(len(paths), rate * seconds)
    for row, path in zip(audio, paths, strict=True):
        clip = torchcep.read_audio(path, rate)[0][: len(row)]
        row[: len(clip)] = clip
    labels = torch.tensor([classes.index(path.parent.name) for path in paths])
    return Part(audio, labels, [path.name.partition("_")[0] for path in paths])


def words(data):
    folder = data / "words"
    test, validation = (
        {folder / name for name in (folder / f"{part}_list.txt").read_text().split()}
        for part in ("testing", "validation")
    )
    train = set(folder.glob("*/*.flac")) - test - validation
    return Task(16000, _part(sorted(train), 16000, 1), _part(sorted(test), 16000, 1))


def sounds(data, rate=44100):
    return Task(rate, *(_part(sorted(data.glob(f"sounds/{part}/*/*.ogg")), rate, 3) for part in ("train", "test")))


def _rendered(program, sound_font, rng):
    """Each pitch for 1 s, with as long a silence after it. At MIDI's usual tempo, 96 ticks are a second."""
    events = bytes([0, 0xC0, program])
    for pitch in PITCHES:
        events += bytes([96 * (pitch > PITCHES[0]), 0x90, pitch, rng.integers(50, 120), 96, 0xB0, 120, 0])
    events += b"\x60\xff\x2f\0"
    with tempfile.TemporaryDirectory() as folder:
        midi, wav = Path(folder, "notes.mid"), Path(folder, "notes.wav")
        midi.write_bytes(
            b"MThd" + struct.pack(">IHHH", 6, 0, 1, 48) + b"MTrk" + struct.pack(">I", len(events)) + events
        )
        subprocess.run(["fluidsynth", "-qni", "-R0", "-C0", "-g1", "-r32000", "-F", wav, sound_font, midi], check=True)
        return torchcep.read_audio(wav, 16000)[0][: 32000 * len(PITCHES)].view(-1, 32000)[:, :16000]


def notes(sound_font):
    """48 pitches. Every third instrument is for the test."""
    rng, parts = np.random.default_rng(0), []
    for programs in ([each for each in PROGRAMS if each not in PROGRAMS[1::3]], PROGRAMS[1::3]):
        audio = torch.cat([_rendered(program, sound_font, rng) for program in programs])
        groups = np.repeat(programs, len(PITCHES)).tolist()
        parts.append(Part(audio + 1e-4 * torch.randn_like(audio), torch.arange(len(audio)) % len(PITCHES), groups))
    return Task(16000, *parts)


def moved_words(data, moves):
    """Each move takes the words' spectrum from one frequency to another, and puts it at a third. White noise of the
    same power as the words fills all 24 kHz."""

    def moved(part):
        # The clips last 1 s, so a bin is 1 Hz.
        spectra, wide = (
            torch.fft.rfft(part.audio),
            torch.zeros(len(part.audio), WIDE_RATE // 2 + 1, dtype=torch.complex64),
        )
        for low, high, place in moves:
            wide[:, place : place + high - low] = spectra[:, low:high]
        audio = torch.fft.irfft(wide, WIDE_RATE)
        return part._replace(audio=audio.add_(audio.std(1, keepdim=True) * torch.randn_like(audio)))

    return Task(WIDE_RATE, *map(moved, words(data)[1:]))


def in_noise(part, noises, snr):
    """Each clip with a random stretch of one of the noises, at an SNR from this range."""
    audio, rng = part.audio.clone(), np.random.default_rng(0)
    for clip in audio:
        noise = noises[rng.integers(len(noises))]
        noise = noise[(torch.arange(len(clip)) + rng.integers(len(noise))) % len(noise)]
        clip += noise * clip.norm() / noise.norm().clamp_min(1e-9) * 10 ** (-rng.uniform(*snr) / 20)
    return part._replace(audio=audio)
