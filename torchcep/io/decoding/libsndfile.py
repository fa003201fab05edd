"""Decoding with libsndfile."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

import numpy as np
import soundfile

from .base import UndecodableError, cut_short

_UNKNOWN_LENGTH = 2**62
# These carry nothing over from earlier samples. libsndfile names FLAC's encodings as it names plain ones.
_MEMORYLESS = ("PCM_", "FLOAT", "DOUBLE", "ULAW", "ALAW")
_MP3_FRAME_SAMPLES = 1152


class _ForwardFile(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after each read, which makes a codec forget what came before.
        return False


class Libsndfile:
    def __init__(self, file: soundfile.SoundFile) -> None:
        self._file, self.sample_rate, self.channels = file, file.samplerate, file.channels
        self.samples: int | None = file.frames
        self.seeks = file.subtype.startswith(_MEMORYLESS)

    @classmethod
    def open(cls, source: Path | BinaryIO, held: ExitStack) -> "Libsndfile | None":
        """None unless it knows the format and the length."""
        # Windows opens any name as text, and the other systems any name as bytes.
        name = (str if os.name == "nt" else os.fsencode)(source) if isinstance(source, Path) else source
        try:
            file = held.enter_context(_ForwardFile(name))
        except soundfile.LibsndfileError:
            return None
        size = source.stat().st_size if isinstance(source, Path) else 0
        # A recorder that crashed leaves a length of none before its audio.
        return None if file.frames >= _UNKNOWN_LENGTH or (file.frames == 0 and size > 4096) else cls(file)

    def blocks(self, first: int, most: int) -> Iterator[np.ndarray]:
        remaining = self._file.frames - first
        try:
            # soundfile.read() starts with a seek too, and that changes how an MP3's last bits round.
            if first or self._file.format == "MP3":
                self._file.seek(first)
            while remaining and len(block := self._file.read(min(most, remaining), dtype="float32", always_2d=True)):
                remaining -= len(block)
                yield block
        except soundfile.LibsndfileError as error:
            raise UndecodableError(f"it is damaged or cut short ({error.error_string.rstrip('.')})") from None
        # An MP3's frames have been counted already, and its stated length may be one too many.
        if remaining > 2 * _MP3_FRAME_SAMPLES * (self._file.format == "MP3"):
            raise cut_short()
