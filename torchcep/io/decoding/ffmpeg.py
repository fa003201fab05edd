"""Decoding with FFmpeg's libraries: always from the start, and on the file's own clock."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, BinaryIO

import av
import numpy as np

from .base import Decoder, UndecodableError, cut_short

# Playlists are left out, since they make FFmpeg open other files and hosts.
_CONTAINERS = (
    "aac,ac3,aiff,amr,ape,asf,au,avi,caf,eac3,flac,gsm,matroska,mov,mp3,mpeg,mpegts,nistsphere,ogg,shn,tta,voc,w64,"
    "wav,wv"
)
# Unless bytes were skipped there, a gap in their times is a pause, as when a microphone is muted.
_MAY_PAUSE = ("matroska", "mov", "ogg")
# These have times that show a loss.
_TIMED = (*_MAY_PAUSE, "asf", "flac", "mpeg", "mpegts", "wv")
_STATING_THEIR_LENGTH = ("ape", "flac", "mov", "nistsphere", "tta", "wv")
# A capture of these may start within a frame.
_BROADCAST = ("mpeg", "mpegts")
_CODECS_WITH_CHECKSUMS = ("ac3", "ape", "eac3", "flac", "tta", "wavpack")
# These decode a frame that was cut as if it were whole. Their frames have one size, but for padding at 44.1 kHz.
_CODECS_OF_EVEN_FRAMES = ("ac3", "eac3", "mp2")
# The first type of frame that holds no speech, but comfort noise or nothing (RFC 4867). Each stands for 20 ms.
_AMR_PAUSES, _AMR_FRAMES_A_SECOND = {"amrnb": 8, "amrwb": 9}, 50
# No more lie between two packets of a sound file.
_MOST_FRAMING_BYTES = 300
_MP3_PADDING = 2 * 1152
# Times are rounded, and those of a live recording waver.
_LEAST_GAP_SECONDS, _MOST_OVERLAP_SECONDS, _LONGEST_PAUSE_SECONDS = 0.015, 0.5, 6 * 3600


def _opened(source: BinaryIO) -> Any:
    """FFmpeg is given no name, which it could take for an address."""
    # From version 19 on, PyAV has no such argument, and passes over tags that are not UTF-8 by itself.
    lenient: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.partition(".")[0]) < 19 else {}
    source.seek(0)
    try:
        return av.open(source, "r", container_options={"format_whitelist": _CONTAINERS}, **lenient)
    except av.FFmpegError:
        raise UndecodableError("it is damaged, or in no known audio format") from None


def is_unbroken(source: BinaryIO, decoder: Decoder) -> bool:
    """Whether its packets, one after another, last as long as another decoder says that the file does."""
    with _opened(source) as container:
        try:
            # In a short Vorbis file, a negative duration comes as an unsigned 32-bit number.
            packets = [
                (each.pts, (each.duration + 2**31) % 2**32 - 2**31) for each in container.demux() if each.duration
            ]
        except av.FFmpegError:
            return False
        stream, is_mp3 = container.streams[0], container.format.name == "mp3"
        ticks = sum(duration for _, duration in packets)
        if packets and stream.codec_context and stream.codec_context.name == "vorbis":
            # FFmpeg undercounts the first packet of each page, so only the times can tell.
            times = np.array([time or 0 for time, _ in packets]) * float(stream.time_base)
            ticks = sum(packets[-1]) if np.all(np.abs(np.diff(times)) < _MOST_OVERLAP_SECONDS) else 0
        surplus = float(ticks * stream.time_base) - (decoder.samples or 0) / decoder.sample_rate
        # Packets also hold the encoder's delay and padding. Only an MP3 that states its delay states its length.
        if is_mp3:
            delay = float((stream.start_time or 0) * stream.time_base)
            return delay > 0 and -1 <= (surplus - delay) * decoder.sample_rate < _MP3_PADDING
        return len(container.streams) == 1 and -0.015 < surplus < 0.1


class FFmpeg:
    seeks = False

    def __init__(self, source: BinaryIO, held: ExitStack) -> None:
        container = _opened(source)
        self._container, self._format = held.enter_context(container), container.format.name.partition(",")[0]
        if not container.streams.audio:
            raise UndecodableError("it holds no audio")
        # The track that a player would take. A film's first may be its commentary.
        self._stream: Any = container.streams.best("audio") or container.streams.audio[0]
        if (codec := self._stream.codec_context) is None:
            raise UndecodableError("no decoder knows its sample encoding")
        self._codec = codec.name.removesuffix("float")
        if self._codec in _CODECS_WITH_CHECKSUMS:
            codec.options = {"err_detect": "crccheck+explode"}
        self.sample_rate, self.channels = codec.sample_rate, len(codec.layout.channels)
        if not (self.sample_rate and self.channels):
            raise UndecodableError("it is damaged, or holds no audio")
        self._samples_a_tick = float(self._stream.time_base * self.sample_rate)
        is_stated = self._format in _STATING_THEIR_LENGTH and self._stream.duration
        self.samples = round(self._stream.duration * self._samples_a_tick) if is_stated else None
        # These announce a length that is only about right. An MP3's is a guess, unless its encoder left a header.
        is_announced = self._format in ("matroska", "asf", "avi") or (self._format == "mp3" and self._stream.start_time)
        seconds = (container.duration or 0) / av.time_base if is_announced and len(container.streams) == 1 else 0
        # The length of an MP4 may count its encoder's delay.
        slack = self.sample_rate // 4 * (self._format == "mov" or self.samples is None)
        self._least_samples, self._skipped_bytes = (self.samples or round(seconds * self.sample_rate)) - slack, 0

    def blocks(self, first: int, most: int) -> Iterator[np.ndarray]:
        pieces, size, total = list[np.ndarray](), 0, 0
        try:
            for piece in self._on_the_clock():
                # AAC decodes to a little more than its container states.
                pieces.append(piece if self.samples is None else piece[: max(self.samples - total - size, 0)])
                if (size := size + len(pieces[-1])) >= most:
                    yield np.concatenate(pieces)
                    pieces, size, total = [], 0, total + size
        except av.FFmpegError as error:
            raise UndecodableError(f"it is damaged or cut short ({error.strerror})") from None
        if total + size < self._least_samples:
            raise cut_short()
        if size:
            yield np.concatenate(pieces)

    def _on_the_clock(self) -> Iterator[np.ndarray]:
        """The decoded frames, with silence where the times leave a gap."""
        position, origin, previous = 0, None, 0.0
        for ticks, samples in self._frames():
            if ticks is not None and self._format in _TIMED:
                origin = ticks * self._samples_a_tick - position if origin is None else origin
                time = ticks * self._samples_a_tick - origin
                if time < previous - _MOST_OVERLAP_SECONDS * self.sample_rate:
                    raise self._fault(position, "its times go back, so it is damaged or was joined from several")
                previous, gap = time, self._pause(time - position, len(samples), position)
                for done in range(0, gap, self.sample_rate):
                    yield self._silence(min(gap - done, self.sample_rate))
                position += gap
            position += len(samples)
            yield samples

    def _pause(self, lead: float, frame: int, position: int) -> int:
        """The samples of silence before a frame whose time is `lead` samples later than what has been decoded."""
        # A program stream may give a frame the time of the next one.
        least_frames = 1.5 if self._format == "mpeg" else 0.5
        if lead < max(_LEAST_GAP_SECONDS * self.sample_rate, least_frames * frame):
            return 0
        is_pause = self._format in _MAY_PAUSE and self._skipped_bytes <= _MOST_FRAMING_BYTES
        if not is_pause or lead > _LONGEST_PAUSE_SECONDS * self.sample_rate:
            raise self._fault(position, f"{lead / self.sample_rate:.2f} s are missing, so it is damaged")
        # A gap is most often whole frames, which the rounded times only come near.
        whole_frames = round(lead / max(frame, 1)) * frame
        return whole_frames if abs(whole_frames - lead) <= 1.5 * self._samples_a_tick else round(lead)

    def _frames(self) -> Iterator[tuple[int | None, np.ndarray]]:
        """Each one's time in the stream's ticks, and its ``(samples, channels)``."""
        # Interleaved, since PyAV up to 18.0 crashes on eight planes.
        to_floats, has_begun = av.AudioResampler(format="flt"), False
        last_size, size_before, padding = 0, 0, 2 * (self.sample_rate % 11025 == 0)
        for packet in self._packets():
            if packet.size:
                size_before, last_size = last_size, packet.size
            elif self._codec in _CODECS_OF_EVEN_FRAMES and last_size < size_before - padding:
                raise UndecodableError("it ends within a frame, so it was cut short")
            if self._is_amr_pause(packet):
                yield packet.pts, self._silence(self.sample_rate // _AMR_FRAMES_A_SECOND)
                continue
            if packet.is_corrupt and self._format not in ("wav", "w64", "aiff", "au", "voc"):
                raise UndecodableError("it has lost packets, so it is damaged or cut short")
            try:
                frames = packet.decode()
            except av.InvalidDataError:
                if has_begun or self._format not in _BROADCAST:
                    raise
                continue
            for frame in frames:
                if (frame.sample_rate, len(frame.layout.channels)) != (self.sample_rate, self.channels):
                    raise UndecodableError("its sample rate or its channels change midway")
                ticks, frame.pts, has_begun = frame.pts, None, True
                for converted in to_floats.resample(frame):
                    yield ticks, converted.to_ndarray().reshape(-1, self.channels)

    def _packets(self) -> Iterator[Any]:
        """Those of the track. Meanwhile it notes how many bytes the demuxer passed over before each."""
        start = end = -1
        for packet in self._container.demux():
            if packet.pos not in (None, start):
                self._skipped_bytes = 0 if end < 0 or self._format == "mov" else packet.pos - end
                start = end = packet.pos
            end += packet.size
            if packet.stream is self._stream:
                yield packet

    def _is_amr_pause(self, packet: Any) -> bool:
        """FFmpeg has no decoder for these frames."""
        if self._codec not in _AMR_PAUSES or not packet.size:
            return False
        header = memoryview(packet)[0]
        if header & 0b10000011 or not any(memoryview(packet)):
            raise UndecodableError("it is damaged: it holds what is no frame of AMR")
        return header >> 3 >= _AMR_PAUSES[self._codec] and packet.size <= 6

    def _silence(self, samples: int) -> np.ndarray:
        return np.zeros((samples, self.channels), np.float32)

    def _fault(self, position: int, cause: str) -> UndecodableError:
        return UndecodableError(f"at {position / self.sample_rate:.2f} s, {cause}")
