"""The structure of audio that has no container: MP3, MP2, AAC as ADTS, and GSM.

Each frame says how long it is, so the next must start just there. Only tags may come between.
"""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from .base import FileBytes, Recording, UndecodableError, cut_short, damaged

_MPEG_1, _MPEG_2, _MPEG_2_5 = 3, 2, 0
_SAMPLE_RATES = {_MPEG_1: (44100, 48000, 32000), _MPEG_2: (22050, 24000, 16000), _MPEG_2_5: (11025, 12000, 8000)}
# In kbit/s, by whether it is MPEG-1, and by the layer (ISO/IEC 11172-3 and 13818-3).
_BIT_RATES = {
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 2): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (False, 3): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
_GSM_FRAME_BYTES = 33
# So many frames in a row are no accident.
_CONVINCING_FRAMES = 6
_HEAD_BYTES = 56
_TAG = re.compile(rb"ID3|TAG|APETAGEX|LYRICSBEGIN")
# An encoder's first frame holds no audio, but may count the frames that follow it, and then all the bytes.
_SUMMARY = re.compile(rb"\0{7,32}(?:Xing|Info)\0\0\0(.)(.{4})(.{4})", re.DOTALL)


@functools.lru_cache(1024)
def _mpeg_frame_size(second: int, third: int) -> int:
    version, layer, bit_rate, rate = second >> 3 & 3, 4 - (second >> 1 & 3), third >> 4, third >> 2 & 3
    if second < 0xE0 or version not in _SAMPLE_RATES or layer not in (2, 3) or not 0 < bit_rate < 15 or rate == 3:
        return 0
    samples = 576 if layer == 3 and version != _MPEG_1 else 1152
    bytes_a_second = 125 * _BIT_RATES[version == _MPEG_1, layer][bit_rate - 1]
    return samples * bytes_a_second // _SAMPLE_RATES[version][rate] + (third >> 1 & 1)


def _frame_size(head: bytes, is_gsm: bool) -> int:
    """0 if no frame starts so."""
    if is_gsm:
        return _GSM_FRAME_BYTES * (b"\xd0" <= head < b"\xe0")
    if len(head) < 6 or head[0] != 0xFF:
        return 0
    is_adts = head[1] & 0xF6 == 0xF0
    return int.from_bytes(head[3:6]) >> 5 & 0x1FFF if is_adts else _mpeg_frame_size(head[1], head[2])


def _frames_start_at(data: FileBytes, place: int) -> bool:
    is_gsm = data.at(place, 1) != b"\xff"
    for count in range(_CONVINCING_FRAMES):
        if not (size := _frame_size(head := data.at(place, 8), is_gsm)):
            return count > 1 and (not head or _TAG.match(head) is not None)
        place += size
    return True


def _next_frame(data: FileBytes, place: int, is_gsm: bool = False) -> int | None:
    for start in range(place, data.size, 4096):
        for found in re.finditer(rb"[\xd0-\xdf]" if is_gsm else rb"\xff", data.at(start, 4096)):
            if _frames_start_at(data, start + found.start()):
                return start + found.start()
    return None


def first_frame(data: FileBytes, start: int, may_start_late: bool) -> int | None:
    """None if the file is of another kind. A capture of a broadcast may start within a frame."""
    if _frames_start_at(data, start) or _SUMMARY.match(data.at(start, _HEAD_BYTES), 6):
        return start
    return _next_frame(data, start) if may_start_late else None


@dataclass
class _Run:
    """The frames of one recording."""

    stated_frames: int | None = None
    stated_bytes: int | None = None
    frames: int = 0
    spans: list[range] = field(default_factory=list)

    def add(self, start: int, stop: int) -> None:
        follows = self.spans and self.spans[-1].stop == start
        self.spans.append(range(self.spans.pop().start if follows else start, stop))
        self.frames += 1

    def checked(self) -> Recording:
        # Encoders differ in whether the summary counts itself.
        surplus = None if self.stated_frames is None else self.frames - self.stated_frames
        lacks_bytes = sum(map(len, self.spans)) < (self.stated_bytes or 0)
        if surplus is not None and (surplus < 0 or (surplus == 0 and lacks_bytes)):
            raise cut_short()
        # libsndfile stops at the stated length, and guesses one if there is none.
        return Recording(tuple(self.spans), needs_ffmpeg=surplus not in (0, 1))


def _frames(data: FileBytes, place: int, end: int) -> Iterator[tuple[int, int, bytes]]:
    """Where each starts and stops, and its first bytes."""
    is_gsm = data.at(place, 1) != b"\xff"
    while place < end:
        head = data.at(place, _HEAD_BYTES)
        if size := _frame_size(head, is_gsm):
            if place + size > end:
                raise UndecodableError("it ends within a frame, so it was cut short")
            yield place, place + size, head
            place += size
        elif (following := _next_frame(data, data.past_id3(place), is_gsm)) is None or following >= end:
            if end - place > 4096 and not _TAG.match(head) and data.find(rb"APETAGEX", place) is None:
                raise damaged(place)
            return
        elif _TAG.match(head):
            place = following
        else:
            raise damaged(place)


def bare_frames(data: FileBytes, start: int, end: int) -> list[Recording]:
    """The recordings between two places, without their tags."""
    runs: list[_Run] = []
    for place, stop, head in _frames(data, start, end):
        if summary := _SUMMARY.match(head, 6):
            flags, frames, size = map(int.from_bytes, summary.groups())
            runs.append(_Run(frames or None, size if flags & 2 else None) if flags & 1 else _Run())
        elif not runs:
            runs.append(_Run())
        runs[-1].add(place, stop)
    if not runs:
        raise damaged(start)
    return [run.checked() for run in runs]
