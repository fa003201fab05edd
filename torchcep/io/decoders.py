"""Opening an audio file: with libsndfile, or with FFmpeg's libraries where that cannot read it, or not all of it."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import soundfile

CUT_SHORT = "it ends before its header says, so it was cut short"
_UNKNOWN_LENGTH = 2**62
_HEAD_BYTES, _LARGEST_OGG_PAGE = 4096, 65307
# Playlists are left out, since they make FFmpeg open other files and hosts.
_CONTAINERS = "aac,ac3,aiff,amr,ape,asf,au,avi,caf,flac,matroska,mov,mp3,nistsphere,ogg,shn,tta,voc,w64,wav,wv"
# Other containers only estimate where a seek lands.
_EXACTLY_SEEKING = ("mov", "matroska")
_SECONDS_BEFORE_SEEKING, _SECONDS_TO_SETTLE = 30, 1


class UndecodableError(Exception):
    """The cause, without the file's name."""


class Decoder(Protocol):
    sample_rate: int
    channels: int
    # None where only decoding can tell.
    samples: int | None

    def blocks(self, first: int, most: int) -> Iterator[np.ndarray]:
        """Float32 ``(samples, channels)`` from sample `first` to the end, about `most` at a time."""


class _Libsndfile:
    def __init__(self, file: soundfile.SoundFile) -> None:
        self._file, self.sample_rate, self.channels = file, file.samplerate, file.channels
        self.samples: int | None = file.frames

    def blocks(self, first: int, most: int) -> Iterator[np.ndarray]:
        remaining = self._file.frames - first
        try:
            if first:
                self._file.seek(first)
            while remaining and len(block := self._file.read(min(most, remaining), dtype="float32", always_2d=True)):
                remaining -= len(block)
                yield block
        except soundfile.LibsndfileError as error:
            raise UndecodableError(f"it is damaged or cut short ({error.error_string.rstrip('.')})") from None
        # An MP3's header may be off by a frame.
        if remaining > 2304 * (self._file.format == "MP3"):
            raise UndecodableError(CUT_SHORT)


class _FFmpeg:
    def __init__(self, container: Any) -> None:
        if not container.streams.audio:
            raise UndecodableError("it holds no audio")
        self._container, self._stream = container, container.streams.audio[0]
        codec, self._format = self._stream.codec_context, container.format.name.partition(",")[0]
        if codec is None:
            raise UndecodableError("no decoder knows its sample encoding")
        self.sample_rate, self.channels = codec.sample_rate, len(codec.layout.channels)
        # This container states the length exactly, and AAC decodes to a little more.
        is_stated = self._format == "mov" and self._stream.duration
        self.samples = self._in_samples(self._stream.duration) if is_stated else None

    def _in_samples(self, ticks: int) -> int:
        return round(ticks * self._stream.time_base * self.sample_rate)

    def blocks(self, first: int, most: int) -> Iterator[np.ndarray]:
        import av

        pieces, size = list[np.ndarray](), 0
        try:
            for piece in self._pieces(first):
                pieces.append(piece)
                if (size := size + len(piece)) >= most:
                    yield np.concatenate(pieces)
                    pieces, size = [], 0
        except av.FFmpegError as error:
            raise UndecodableError(f"it is damaged or cut short ({error.strerror})") from None
        if pieces:
            yield np.concatenate(pieces)

    def _pieces(self, first: int) -> Iterator[np.ndarray]:
        import av

        origin, position = self._stream.start_time or 0, 0
        seeks = self._format in _EXACTLY_SEEKING and first > _SECONDS_BEFORE_SEEKING * self.sample_rate
        if seeks:
            ticks = (first / self.sample_rate - _SECONDS_TO_SETTLE) / self._stream.time_base
            self._container.seek(origin + int(ticks), stream=self._stream)
        to_floats = av.AudioResampler(format="fltp")
        for frame in self._frames():
            if (frame.sample_rate, len(frame.layout.channels)) != (self.sample_rate, self.channels):
                raise UndecodableError("its sample rate or its channels change midway")
            if seeks:
                position, seeks = self._in_samples(frame.pts - origin), False
            frame.pts = None
            for converted in to_floats.resample(frame):
                stop = None if self.samples is None else max(self.samples - position, 0)
                yield converted.to_ndarray().T[max(first - position, 0) : stop]
                position += converted.samples
        if self.samples is not None and position < self.samples - self.sample_rate // 4:
            raise UndecodableError(CUT_SHORT)

    def _frames(self) -> Iterator[Any]:
        import av

        for packet in self._container.demux(self._stream):
            try:
                yield from packet.decode()
            except av.InvalidDataError:
                # MP3 files that were joined have tags among their frames.
                if self._format != "mp3":
                    raise


def _mp3_states_its_length(path: Path) -> bool:
    """Without a Xing or Info frame, or where more was joined on, libsndfile stops too early."""
    with path.open("rb") as file:
        tag = file.read(10)
        start = 10 + sum(byte << 7 * (3 - place) for place, byte in enumerate(tag[6:])) if tag[:3] == b"ID3" else 0
        file.seek(start)
        # The flags say that the counts of frames and of bytes follow.
        found = re.search(rb"(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f].{4}(.{4})", file.read(_HEAD_BYTES), re.DOTALL)
    return found is not None and path.stat().st_size - start <= int.from_bytes(found[1]) + 512


def _is_chained_ogg(path: Path) -> bool:
    """libsndfile reads only the first of several streams in a row. Each page names its stream."""
    with path.open("rb") as file:
        first = file.read(18)[14:]
        file.seek(max(path.stat().st_size - _LARGEST_OGG_PAGE, 0))
        streams = re.findall(rb"OggS\0[\0-\x07].{8}(.{4})", file.read(), re.DOTALL)
    return bool(streams) and streams[-1] != first


def _reads_whole(file: soundfile.SoundFile, path: Path) -> bool:
    # libsndfile mentions a truncated WAV only in its log. A WAV written to a pipe declares a huge size instead.
    sizes = re.search(r"^data : (\d+) \(should be (\d+)\)", file.extra_info, re.MULTILINE)
    if sizes is not None and int(sizes[2]) + 16 < int(sizes[1]) < 0x7FFF0000:
        raise UndecodableError(CUT_SHORT)
    if file.frames >= _UNKNOWN_LENGTH or (file.frames == 0 and path.stat().st_size > _HEAD_BYTES):
        return False
    return (
        _mp3_states_its_length(path) if file.format == "MP3" else not (file.format == "OGG" and _is_chained_ogg(path))
    )


@contextmanager
def opened(path: Path) -> Iterator[Decoder]:
    if not path.is_file():
        raise UndecodableError("there is no such file")
    if path.suffix.lower() in (".raw", ".pcm"):
        raise UndecodableError("it has no header that gives its rate and encoding; convert it to WAV")
    with ExitStack() as held:
        try:
            file = held.enter_context(soundfile.SoundFile(os.fsencode(path)))
        except soundfile.LibsndfileError:
            file = None
        yield _Libsndfile(file) if file is not None and _reads_whole(file, path) else _with_ffmpeg(path, held)


def _with_ffmpeg(path: Path, held: ExitStack) -> Decoder:
    import av

    if path.stat().st_size == 0:
        raise UndecodableError("the file is empty")
    try:
        # As a file object, its name cannot be taken for an address.
        source = held.enter_context(path.open("rb"))
        container = av.open(source, container_options={"format_whitelist": _CONTAINERS}, metadata_errors="ignore")
    except av.FFmpegError:
        raise UndecodableError("it is damaged, or in no known audio format") from None
    return _FFmpeg(held.enter_context(container))
