"""Opening an audio file so that it gives the same samples however it is read, or is refused.

1. The file's structure is checked first, which finds cuts and holes, and splits a joined file into its recordings.
2. Plain samples and FLAC are read from any place. Every other codec remembers what came before, and no seek restores
   that exactly, so it is decoded from the start.
3. libsndfile decodes what it reads rightly, and FFmpeg the rest.
"""

import functools
import io
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..._files import scratch
from ..._files.guard import note_read
from .base import Decoder, FileBytes, Recording, SpansAsFile, UndecodableError
from .containers import recordings_in
from .libsndfile import Libsndfile

__all__ = ["Decoder", "UndecodableError", "opened"]

# A larger file is worth checking only once for all its segments.
_LARGE_BYTES = 2**22
_BUFFER_BYTES = 2**16


@contextmanager
def opened(path: Path) -> Iterator[Decoder]:
    if not path.is_file():
        raise UndecodableError("there is no such file")
    if path.suffix.lower() in (".raw", ".pcm"):
        raise UndecodableError("it has no header that gives its rate and encoding; convert it to WAV")
    note_read(path)
    status = path.stat()
    if status.st_size == 0:
        raise UndecodableError("the file is empty")
    with path.open("rb") as file, ExitStack() as held:
        if re.match(rb"NIST_1A.*[ua]-?law,embedded-shorten", file.read(1024), re.DOTALL):
            yield _through_sph2pipe(path, held)
            return
        check = _recordings if status.st_size > _LARGE_BYTES else _recordings.__wrapped__
        recordings = check(path, (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        if len(recordings) > 1:
            yield _Joined(file, recordings)
        else:
            is_whole_file = recordings[0].spans == (range(status.st_size),)
            yield _decoder(file, recordings[0], held, path if is_whole_file else None)


@functools.lru_cache(1024)
def _recordings(path: Path, version: tuple[int, ...]) -> list[Recording]:
    """`version` is only for the cache."""
    with path.open("rb") as file:
        return recordings_in(FileBytes(file), path.suffix.lower())


def _decoder(file: BinaryIO, recording: Recording, held: ExitStack, path: Path | None = None) -> Decoder:
    """libsndfile is faster given the `path`, where the recording is the whole file."""
    source = io.BufferedReader(SpansAsFile(file, recording.spans), _BUFFER_BYTES)
    if not recording.needs_ffmpeg and (decoder := Libsndfile.open(path or source, held)):
        return decoder
    # Most corpora never need PyAV, which is slow to import.
    from .ffmpeg import FFmpeg

    source.seek(0)
    return FFmpeg(source, held)


class _Joined:
    """Recordings one after the other, each decoded as the file that it once was."""

    seeks = False
    samples: int | None = None

    def __init__(self, file: BinaryIO, recordings: list[Recording]) -> None:
        self._file, self._recordings = file, recordings
        with ExitStack() as held:
            decoder = _decoder(file, recordings[0], held)
            self.sample_rate, self.channels = decoder.sample_rate, decoder.channels

    def blocks(self, first: int, most: int) -> Iterator[np.ndarray]:
        for recording in self._recordings:
            with ExitStack() as held:
                decoder = _decoder(self._file, recording, held)
                if (decoder.sample_rate, decoder.channels) != (self.sample_rate, self.channels):
                    raise UndecodableError("it was joined from recordings of different sample rates or channels")
                yield from decoder.blocks(0, most)


def _through_sph2pipe(path: Path, held: ExitStack) -> Decoder:
    """Only this program, from the makers of those corpora, knows shorten's form for telephone speech."""
    if (program := shutil.which("sph2pipe")) is None:
        raise UndecodableError(
            "it holds mu-law or A-law under shorten. Install sph2pipe, which reads that, on the PATH"
        )
    plain = scratch.temporary_folder() / "plain.wav"
    held.callback(scratch.release, plain.parent)
    with plain.open("wb") as output:
        command = [program, "-p", "-f", "wav", str(path.absolute())]
        result = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.PIPE)
    if result.returncode:
        raise UndecodableError(f"sph2pipe failed on it ({result.stderr.decode(errors='replace').strip()})")
    decoder = held.enter_context(opened(plain))
    # Each segment would run the program again.
    decoder.seeks = False
    return decoder
