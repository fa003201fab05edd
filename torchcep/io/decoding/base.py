"""What the checks of a file's structure and the two decoders share."""

import io
import re
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple, Protocol

import numpy as np

_BYTES_SEARCHED_AT_ONCE, _LONGEST_PATTERN = 2**20, 64


class UndecodableError(Exception):
    """The cause, without the file's name."""


def cut_short() -> UndecodableError:
    return UndecodableError("it ends before its header says, so it was cut short")


def damaged(place: int) -> UndecodableError:
    return UndecodableError(f"it is damaged near byte {place}")


class Decoder(Protocol):
    sample_rate: int
    channels: int
    # None where only decoding can tell.
    samples: int | None
    # Whether it can start anywhere, and still give what decoding from the start gives.
    seeks: bool

    def blocks(self, first: int, most: int) -> Iterator[np.ndarray]:
        """Float32 ``(samples, channels)`` to the end, about `most` at a time. `first` is 0 unless it `seeks`."""


class Recording(NamedTuple):
    """Bytes that decode as a file of their own. A file that was joined from several holds several."""

    spans: tuple[range, ...]
    # Whether libsndfile would open it, and then get its length or its clock wrong.
    needs_ffmpeg: bool = False


def one_span(start: int, stop: int, needs_ffmpeg: bool = False) -> Recording:
    return Recording((range(start, stop),), needs_ffmpeg)


class FileBytes:
    """Looks into a file without holding it in memory."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size = file, file.seek(0, io.SEEK_END)

    def at(self, place: int, count: int) -> bytes:
        """Fewer at the end of the file."""
        self._file.seek(min(place, self.size))
        return self._file.read(count)

    def find(self, pattern: bytes, start: int) -> int | None:
        """Where a short regular expression first matches."""
        for place in range(start, self.size, _BYTES_SEARCHED_AT_ONCE):
            if found := re.search(pattern, self.at(place, _BYTES_SEARCHED_AT_ONCE + _LONGEST_PATTERN), re.DOTALL):
                return place + found.start()
        return None

    def past_id3(self, place: int) -> int:
        """Past the ID3v2 tags that start at `place`, if any do."""
        while (tag := self.at(place, 10)).startswith(b"ID3") and len(tag) == 10:
            has_footer = bool(tag[5] & 0x10)
            place += 10 + 10 * has_footer + sum(byte << 7 * power for power, byte in enumerate(reversed(tag[6:])))
        return place


class SpansAsFile(io.RawIOBase):
    """Some spans of a file, one after the other. It has no name that a decoder could take for an address."""

    def __init__(self, file: BinaryIO, spans: tuple[range, ...]) -> None:
        self._file, self._spans, self._place = file, spans, 0
        self._ends = np.cumsum([len(span) for span in spans])

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = max(offset + (0, self._place, int(self._ends[-1]))[whence], 0)
        return self._place

    def readinto(self, buffer: Any) -> int:
        index = self._ends.searchsorted(self._place, side="right")
        if index == len(self._spans):
            return 0
        left_in_span = int(self._ends[index]) - self._place
        self._file.seek(self._spans[index].stop - left_in_span)
        data = self._file.read(min(len(buffer), left_in_span))
        buffer[: len(data)] = data
        self._place += len(data)
        return len(data)
