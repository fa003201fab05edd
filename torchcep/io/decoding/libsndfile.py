"""Decoding with libsndfile."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import soundfile

from .base import UndecodableError, cut_short

_UNKNOWN_LENGTH = 2**62
# These carry nothing over from earlier samples. libsndfile names FLAC's encodings as it names plain ones.
_MEMORYLESS = ("PCM_", "FLOAT", "DOUBLE", "ULAW", "ALAW")
# How its log tells of a size in the header that is not the file's; of a cut in other ways; and of unclaimed bytes.
_WRONG_SIZE = re.compile(r"(?mi)^ *(?:riff|form|data|ssnd)(?: size)? *: (\d+) \(should be (\d+)\)")
_CUT = re.compile(r"Seems to be a truncated file|lacks an end-of-stream bit.\nOgg ?: Junk after the last page")
_UNCLAIMED = re.compile(r"Unknown chunk marker \((?!494433|0\))\w+\) at position (\d+)")
# Some programs state a size that is a few bytes too large, and some leave a little at the end of a file.
_OVERSTATED_BYTES, _STRAY_BYTES = 16, 4096


class _ForwardFile(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after each read, which makes a codec forget what came before.
        return False


class Libsndfile:
    def __init__(self, file: soundfile.SoundFile) -> None:
        self._file, self.sample_rate, self.channels = file, file.samplerate, file.channels
        self.samples: int | None = file.frames
        self.seeks = file.subtype.startswith(_MEMORYLESS)
        # It ignores an Ogg's times, guesses some MP3s' length, and reads only the first of several recordings.
        self.is_in_doubt = file.format in ("OGG", "MP3")

    @classmethod
    def open(cls, path: Path, head: bytes, held: ExitStack) -> "Libsndfile | None":
        """None unless it knows the format and the length. `head` is the file's first bytes."""
        try:
            # Windows opens any name as text, and the other systems any name as bytes.
            file = held.enter_context(_ForwardFile(str(path) if os.name == "nt" else os.fsencode(path)))
        except soundfile.LibsndfileError:
            return None
        size = path.stat().st_size
        # A recorder that crashed leaves a length of none before its audio.
        if file.frames >= _UNKNOWN_LENGTH or (file.frames == 0 and size > _STRAY_BYTES):
            return None
        _check_length(file, head, size)
        # It guesses the length of MP3 within a WAV, and takes a VOC's later headers for samples.
        return None if file.format == "VOC" or (file.subtype.startswith("MPEG") and file.format != "MP3") else cls(file)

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
        if remaining:
            raise cut_short()


def _is_placeholder(size: int) -> bool:
    """A program that writes to a pipe cannot go back to fill in a size. It leaves none, or about the largest."""
    return size <= 44 or 0x7F000000 <= size <= 0x80000100 or 0xFFFF0000 <= size <= 0xFFFFFFFF or size >= 2**62


def _check_length(file: soundfile.SoundFile, head: bytes, size: int) -> None:
    """libsndfile reads what is there, and only logs that the header says otherwise."""
    log = file.extra_info
    counts = [(int(stated), int(found) + _OVERSTATED_BYTES) for stated, found in _WRONG_SIZE.findall(log)]
    if any(stated in (size, size - 8) for stated, _ in counts):
        # Some recorders state the size of the file, or of all its chunks, as that of the audio.
        counts = []
    if file.format == "NIST" and (count := re.search(rb"sample_count -i (\d+)", head)):
        counts.append((int(count[1]), file.frames))
    if _CUT.search(log) or any(stated > found and not _is_placeholder(stated) for stated, found in counts):
        raise cut_short()
    if (unclaimed := _UNCLAIMED.search(log)) and (rest := size - int(unclaimed[1])) > _STRAY_BYTES:
        raise UndecodableError(f"it goes on for {rest} bytes more than its header says, so it is damaged")
