"""Reading audio files as mono float32 at a chosen rate."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile
import soxr

from .._checks import MAX_SAMPLE_RATE

AUDIO_SUFFIXES = frozenset(
    {".wav", ".wave", ".flac", ".ogg", ".oga", ".opus", ".mp3", ".sph", ".nist", ".aif", ".aiff", ".au", ".caf", ".w64"}
)
_BLOCK_VALUES = 2**19
_LOWEST_RATE = 1000
_CUT_SHORT = "it ends before its header says, so it was cut short"


class AudioError(ValueError):
    """A file that cannot be used. The message names it."""


@dataclass(frozen=True, slots=True)
class Excerpt:
    """A file, or its seconds from `start` to `end`."""

    path: Path
    start: float = 0.0
    end: float | None = None


def is_hidden(path: Path) -> bool:
    """Also true of what macOS leaves in archives."""
    return path.name.startswith(".") or path.name == "__MACOSX"


def is_audio(path: Path) -> bool:
    return path.suffix.lower() in AUDIO_SUFFIXES and not is_hidden(path)


def find_audio(folder: Path) -> list[Path]:
    """The audio files in and below `folder`, in order. Links are followed, unless they lead back up."""

    def search(place: Path, ancestors: frozenset[Path]) -> Iterator[Path]:
        if (real := place.resolve()) not in ancestors:
            for entry in sorted(place.iterdir()):
                if entry.is_dir():
                    yield from () if is_hidden(entry) else search(entry, ancestors | {real})
                elif is_audio(entry):
                    yield entry

    if not folder.is_dir():
        raise FileNotFoundError(f"The folder {folder} does not exist.")
    return list(search(folder, frozenset()))


def _cause(path: Path, error: soundfile.LibsndfileError) -> str:
    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith(b"NIST_1A") and b"shorten" in head:
        return "it is SPHERE compressed with shorten; convert it with sph2pipe"
    if "unimplemented format" in error.error_string:
        return "libsndfile does not know its sample encoding (64-bit integers, for one); save it as PCM or float"
    return error.error_string.rstrip(".") or "it is damaged" if head else "the file is empty"


def _is_cut_short(file: soundfile.SoundFile) -> bool:
    """libsndfile mentions a truncated WAV only in its log. A WAV written to a pipe declares a huge size instead."""
    sizes = re.search(r"^data : (\d+) \(should be (\d+)\)", file.extra_info, re.MULTILINE)
    return sizes is not None and int(sizes[2]) + 16 < int(sizes[1]) < 0x7FFF0000


@contextmanager
def _opened(path: Path) -> Iterator[soundfile.SoundFile]:
    if not path.is_file():
        raise AudioError(f"Cannot read {path}: there is no such file.")
    try:
        try:
            with soundfile.SoundFile(os.fsencode(path)) as file:
                if not _LOWEST_RATE <= file.samplerate <= MAX_SAMPLE_RATE:
                    limits = f"{_LOWEST_RATE} to {MAX_SAMPLE_RATE} Hz"
                    raise AudioError(f"Cannot read {path}: its sample rate, {file.samplerate}, is outside {limits}.")
                if _is_cut_short(file):
                    raise AudioError(f"Cannot read {path}: {_CUT_SHORT}.")
                yield file
        except soundfile.LibsndfileError as error:
            raise AudioError(f"Cannot read {path}: {_cause(path, error)}.") from None
    except (OSError, TypeError) as error:
        # soundfile raises TypeError for a headerless .raw file.
        raise AudioError(f"Cannot read {path}: {error}.") from None


def _span(file: soundfile.SoundFile, excerpt: Excerpt) -> tuple[int, int]:
    first = round(excerpt.start * file.samplerate)
    last = file.frames if excerpt.end is None else min(round(excerpt.end * file.samplerate), file.frames)
    if first and first >= last:
        seconds = file.frames / file.samplerate
        raise AudioError(f"Cannot read {excerpt.path} from {excerpt.start:g} s: it ends at {seconds:g} s.")
    return first, last


def probe(excerpt: Excerpt) -> tuple[int, float]:
    """The sample rate and the seconds, from the header."""
    with _opened(excerpt.path) as file:
        first, last = _span(file, excerpt)
        return file.samplerate, (last - first) / file.samplerate


def read_blocks(excerpt: Excerpt, sample_rate: int, channel: int | None = None) -> Iterator[np.ndarray]:
    """Pieces of bounded size. The channels are averaged, unless `channel` picks one."""
    with _opened(excerpt.path) as file:
        if channel is not None and not 0 <= channel < file.channels:
            raise AudioError(
                f"Cannot read channel {channel} of {excerpt.path}: it has {file.channels}, counted from 0."
            )
        first, last = _span(file, excerpt)
        if first:
            file.seek(first)
        resampler = None if file.samplerate == sample_rate else soxr.ResampleStream(file.samplerate, sample_rate, 1)
        size, remaining = _BLOCK_VALUES // max(file.channels, sample_rate // file.samplerate), last - first
        while len(block := file.read(min(size, remaining), dtype="float32", always_2d=True)):
            remaining -= len(block)
            mono = block.mean(1) if channel is None and file.channels > 1 else block[:, channel or 0].copy()
            if not np.isfinite(mono).all():
                raise AudioError(f"Cannot use {excerpt.path}: it holds NaN or infinite samples.")
            yield mono if resampler is None else resampler.resample_chunk(mono)
        # An MP3's header only estimates its length.
        if remaining and file.format != "MP3":
            raise AudioError(f"Cannot read {excerpt.path}: {_CUT_SHORT}.")
        if resampler is not None:
            yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)


def read_audio(excerpt: Excerpt, sample_rate: int, channel: int | None = None) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.float32), *read_blocks(excerpt, sample_rate, channel)])
