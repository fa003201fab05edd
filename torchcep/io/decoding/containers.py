"""The structure of containers, which shows whether a file was cut, damaged or joined.

Decoders pass over all three in silence, so this is checked first. No audio is decoded here.
"""

import re
import struct
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from .base import FileBytes, Recording, UndecodableError, cut_short, damaged, one_span
from .frames import bare_frames, first_frame

# Some programs state a size that is a few bytes too large, and some leave a little at the end of a file.
_OVERSTATED_BYTES, _STRAY_BYTES = 16, 4096
_CHUNK_NAME = re.compile(rb"[ -~]{4}")


def recordings_in(data: FileBytes, suffix: str) -> list[Recording]:
    """What the file holds, in order. It raises where the structure shows that audio is missing."""
    recordings, place = list[Recording](), 0
    while place < data.size:
        start = data.past_id3(place)
        if (signature := _signature_at(data, start)) is None:
            return [*recordings, *_without_container(data, place, suffix)]
        recording = _CHECKS[signature](data, start)
        recordings += _mp3_within(data, recording) or [recording]
        place = recording.spans[0].stop
    return recordings


def _signature_at(data: FileBytes, start: int) -> bytes | None:
    head = data.at(start, 1024)
    return next((signature for signature in _CHECKS if re.match(signature, head, re.DOTALL)), None)


def _without_container(data: FileBytes, place: int, suffix: str) -> list[Recording]:
    start = data.past_id3(place)
    first = first_frame(data, start, may_start_late=start > place or suffix in (".mp3", ".mp2", ".aac"))
    found = [] if first is None else bare_frames(data, first, data.size)
    # libsndfile passes over the tags around one MP3 by itself, and knows GSM by the file's name.
    is_usual = first == start and len(found) == len(found[0].spans) == 1 and not found[0].needs_ffmpeg
    return [one_span(place, data.size)] if is_usual or suffix == ".gsm" or not found else found


def _mp3_within(data: FileBytes, recording: Recording) -> list[Recording]:
    """The MPEG frames that a WAV may hold. libsndfile only guesses their length."""
    span = recording.spans[0]
    if not re.match(rb"RIFF....WAVEfmt ....[\x50\x55]\0", data.at(span.start, 22), re.DOTALL):
        return []
    body = (data.find(b"data", span.start) or span.stop) + 8
    end = min(body + (int.from_bytes(data.at(body - 4, 4), "little") or span.stop), span.stop)
    first = first_frame(data, body, may_start_late=True)
    return [] if first is None else bare_frames(data, first, end)


def _up_to_next_of_its_kind(data: FileBytes, start: int, searched_from: int) -> Recording:
    return one_span(start, data.find(_signature_at(data, start) or b"", searched_from) or data.size)


def _by_signature_alone(data: FileBytes, start: int) -> Recording:
    """The decoder itself notices what these lack."""
    return _up_to_next_of_its_kind(data, start, start + 1)


def _ending_at(data: FileBytes, start: int, end: int) -> Recording:
    """A recording whose header says that it ends at `end`."""
    if end > data.size + _OVERSTATED_BYTES:
        raise cut_short()
    recording = _up_to_next_of_its_kind(data, start, max(end - _OVERSTATED_BYTES, start + 1))
    stop, stray = recording.spans[0].stop, data.find(rb"[^\0]", data.past_id3(end))
    if stray is not None and stop - stray > _STRAY_BYTES:
        raise UndecodableError(f"it goes on for {stop - end} bytes more than its header says, so it is damaged")
    return recording


def _is_placeholder(size: int) -> bool:
    """A program that writes to a pipe cannot go back to fill in a size. It leaves none, or about the largest."""
    return size <= 0 or 0x7F000000 <= size <= 0x80000100 or 0xFFFF0000 <= size <= 0xFFFFFFFF or size >= 2**62


class _Chunks(NamedTuple):
    """A container of named chunks, one of which is the audio."""

    first: int
    # The struct format of a chunk's name and size.
    header: str
    alignment: int
    audio: bytes = b"data"
    size_counts_header: bool = False


def _in_chunks(chunks: _Chunks, data: FileBytes, start: int) -> Recording:
    header, place, end = struct.Struct(chunks.header), start + chunks.first, None
    large_size = None
    while len(head := data.at(place, header.size)) == header.size:
        name, size = header.unpack(head)
        body, size = place + header.size, size - header.size * chunks.size_counts_header
        if end is not None:
            # Only tags and the like follow the audio.
            if not _CHUNK_NAME.fullmatch(name) or name == data.at(start, 4) or not 0 <= size <= data.size - body:
                break
            end = body + size
        elif name == b"ds64":
            large_size = int.from_bytes(data.at(body + 8, 8), "little")
        elif name == chunks.audio:
            size = large_size if large_size is not None and size == 0xFFFFFFFF else size
            # Some recorders state the size of the file, or of all its chunks, as that of the audio.
            if _is_placeholder(size) or size in (data.size - start, data.size - start - header.size):
                break
            end = body + size
        place = body + max(size, 0) + -size % chunks.alignment
    return one_span(start, data.size) if end is None else _ending_at(data, start, end)


def _sun(data: FileBytes, start: int) -> Recording:
    offset, size = struct.unpack(">II" if data.at(start, 1) == b"." else "<II", data.at(start + 4, 8))
    return one_span(start, data.size) if _is_placeholder(size) else _ending_at(data, start, start + offset + size)


def _sphere(data: FileBytes, start: int) -> Recording:
    header_size = int(data.at(start + 8, 7))
    header = data.at(start, header_size)
    fields = {name: int(value) for name, value in re.findall(rb"(\w+) -(?:i|s\d+) (\d{1,18})\s", header)}
    size = fields.get(b"sample_count", 0) * fields.get(b"channel_count", 1) * fields.get(b"sample_n_bytes", 0)
    if b"embedded-" in header or _is_placeholder(size):
        return _by_signature_alone(data, start)
    return _ending_at(data, start, start + header_size + size)


def _voc(data: FileBytes, start: int) -> Recording:
    end, blocks = start + int.from_bytes(data.at(start + 20, 2), "little"), 0
    # Blocks of a type and a size follow, up to one of type 0.
    while b"\1" <= (head := data.at(end, 4)) < b"\x0a":
        end, blocks = end + 4 + int.from_bytes(head[1:], "little"), blocks + 1
    # libsndfile takes the headers of later blocks for samples.
    return _ending_at(data, start, end)._replace(needs_ffmpeg=blocks > 1)


def _avi(data: FileBytes, start: int) -> Recording:
    place = end = start
    # A large file goes on in extensions.
    while place < end or place == start or re.match(rb"RIFF....AVIX", data.at(place, 12), re.DOTALL):
        name, size = data.at(place, 4), int.from_bytes(data.at(place + 4, 4), "little")
        if name == b"RIFF":
            if _is_placeholder(size):
                return one_span(start, data.size)
            if (end := place + 8 + size) > data.size:
                raise cut_short()
        elif not _CHUNK_NAME.fullmatch(name):
            raise damaged(place)
        place += 12 if name in (b"RIFF", b"LIST") else 8 + size + size % 2
    return _ending_at(data, start, end)


def _asf(data: FileBytes, start: int) -> Recording:
    properties = data.find(re.escape(bytes.fromhex("a1dcab8c47a9cf118ee400c00c205365")), start)
    if properties is not None and start + int.from_bytes(data.at(properties + 40, 8), "little") > data.size:
        raise cut_short()
    return _by_signature_alone(data, start)


def _transport_stream(packet_size: int, data: FileBytes, start: int) -> Recording:
    if (data.size - start) % packet_size:
        raise UndecodableError("it is no whole number of packets, so it is damaged or cut short")
    return one_span(start, data.size)


def _mp4(data: FileBytes, start: int) -> Recording:
    place = start
    while len(head := data.at(place, 16)) >= 8:
        size, name = struct.unpack(">I4s", head[:8])
        if name == b"ftyp" and place > start:
            return one_span(start, place)
        size = int.from_bytes(head[8:]) if size == 1 else size or data.size - place
        if name in (b"mdat", b"moov", b"moof") and place + size > data.size:
            raise cut_short()
        if size < 8 or place + size > data.size or not _CHUNK_NAME.fullmatch(name):
            # Some phones leave notes of their own at the end, but no audio may follow.
            if data.find(rb"mdat", place) or data.at(place, _STRAY_BYTES) == bytes(_STRAY_BYTES):
                raise damaged(place)
            break
        # The boxes within a fragment's index are checked too.
        place += 8 if name in (b"moof", b"traf") else size
    return _up_to_next_of_its_kind(data, start, max(place, start + 1))


_EBML_HEADER, _SEGMENT, _CLUSTER = 0x1A45DFA3, 0x18538067, 0x1F43B675
# What else a segment or a cluster may hold: indexes, tracks and tags; then blocks, their times, and padding.
_OTHER_ELEMENTS = frozenset({
    0x114D9B74, 0x1549A966, 0x1654AE6B, 0x1C53BB6B, 0x1941A469, 0x1043A770, 0x1254C367,
    0xA3, 0xA0, 0xAF, 0xE7, 0xA7, 0xAB, 0x5854, 0xBF, 0xEC,
})  # fmt: skip


def _matroska(data: FileBytes, start: int) -> Recording:
    place, stated_end = start, None
    while len(head := data.at(place, 12)) > 1 and (stated_end is None or place < stated_end):
        # The leading zeros of a name or a size tell its width.
        name_width = 9 - head[0].bit_length()
        name, size_width = int.from_bytes(head[:name_width]), 9 - int.from_bytes(head[name_width:][:1]).bit_length()
        if name == _EBML_HEADER and place > start:
            if stated_end is not None:
                raise damaged(place)
            return one_span(start, place)
        if len(head) < 12 and len(head) < name_width + size_width:
            break
        if name not in _OTHER_ELEMENTS and name not in (_EBML_HEADER, _SEGMENT, _CLUSTER):
            raise damaged(place)
        unknown = 2 ** (7 * size_width) - 1
        size, body = int.from_bytes(head[name_width:][:size_width]) & unknown, place + name_width + size_width
        if name == _SEGMENT and size != unknown:
            stated_end = body + size
        place = body if name in (_SEGMENT, _CLUSTER) else body + size
    # A live recording, as from a browser, states no size and may stop anywhere.
    return one_span(start, data.size) if stated_end is None else _ending_at(data, start, stated_end)


class _Page(NamedTuple):
    end: int
    stream: int
    is_first: bool
    # The time at which its last whole packet ends, or -1.
    granule: int
    whole_packets: int
    # The first bytes of its first packet; none if that began on an earlier page.
    head: bytes


_BITS_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def _ogg_checksum(page: bytes) -> bytes:
    """Ogg's CRC is zlib's with the bits in the other order."""
    mirrored = zlib.crc32((page[:22] + bytes(4) + page[26:]).translate(_BITS_REVERSED), 0xFFFFFFFF) ^ 0xFFFFFFFF
    return mirrored.to_bytes(4).translate(_BITS_REVERSED)


def _pages(data: FileBytes, place: int) -> Iterator[_Page]:
    """To the end of the file, or to where the next recording starts."""
    numbers, has_audio = dict[int, int](), False
    while (head := data.at(place, 27)) and b"OggS".startswith(head[:4]):
        sizes = data.at(place + 27, head[-1])
        if (end := place + 27 + head[-1] + sum(sizes)) > data.size:
            raise cut_short()
        flags, granule, stream, number = struct.unpack_from("<BqII", head, 5)
        page, is_first = data.at(place, end - place), bool(flags & 2)
        if is_first and has_audio:
            return
        # A capture of a broadcast has its headers, and then joins at any page.
        is_in_order = stream not in numbers or number == numbers[stream] + 1
        if _ogg_checksum(page) != page[22:26] or not is_in_order:
            raise damaged(place)
        if granule > 0 or stream in numbers:
            numbers[stream] = number
        has_audio |= not is_first
        first_bytes = b"" if flags & 1 else page[27 + len(sizes) :][:32]
        yield _Page(end, stream, is_first, granule, len(sizes) - sizes.count(255), first_bytes)
        place = end


def _opus_packet_samples(packet: bytes) -> int:
    """At 48 kHz, from its first two bytes (RFC 6716, section 3.1)."""
    frame = (3 * (480, 960, 1920, 2880) + 2 * (480, 960) + 4 * (120, 240, 480, 960))[packet[0] >> 3]
    return frame * (1, 2, 2, int.from_bytes(packet[1:2]) & 63)[packet[0] & 3]


def _ogg(data: FileBytes, start: int) -> Recording:
    pages = _pages(data, start)
    last = first = next(pages)
    # libsndfile counts samples and ignores the times, so FFmpeg gets what may hold a pause, and what has a video.
    needs_ffmpeg, time = False, 0
    longest_packet = 2 ** (first.head[28] >> 4) // 2 if re.match(rb"\x01vorbis.{22}", first.head, re.DOTALL) else 5760
    for last in pages:
        if first.head.startswith(b"OpusHead") and last.head:
            longest_packet = _opus_packet_samples(last.head)
        needs_ffmpeg |= last.stream != first.stream or 0 < time < last.granule - last.whole_packets * longest_packet
        time = max(time, last.granule)
    following = data.find(rb"OggS\0", last.end)
    starts_anew = following is not None and data.at(following + 5, 1) == b"\2"
    if (following and not starts_anew) or (following or data.size) - data.past_id3(last.end) > _STRAY_BYTES:
        raise damaged(last.end)
    return one_span(start, following or data.size, needs_ffmpeg)


# By its first bytes, the check of each kind of container. It takes where a recording starts, and finds its end.
_CHECKS: dict[bytes, Callable[[FileBytes, int], Recording]] = {
    rb"RIFF....WAVE|RF64....WAVE|BW64....WAVE": partial(_in_chunks, _Chunks(12, "<4sI", 2)),
    rb"RIFX....WAVE": partial(_in_chunks, _Chunks(12, ">4sI", 2)),
    rb"FORM....AIF[FC]": partial(_in_chunks, _Chunks(12, ">4sI", 2, audio=b"SSND")),
    rb"caff\0\x01": partial(_in_chunks, _Chunks(8, ">4sq", 1)),
    rb"riff\x2e\x91\xcf\x11": partial(_in_chunks, _Chunks(40, "<4s12xQ", 8, size_counts_header=True)),
    rb"\.snd\0.{7}|dns\..{3}\0.{4}": _sun,
    rb"NIST_1A\n   \d{4}": _sphere,
    rb"RIFF....AVI ": _avi,
    rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11": _asf,
    rb"(?:G.{187}){3}": partial(_transport_stream, 188),
    rb"(?:.{4}G.{187}){3}": partial(_transport_stream, 192),
    rb"\0\0\0.ftyp": _mp4,
    rb"\x1a\x45\xdf\xa3": _matroska,
    rb"OggS\0": _ogg,
    rb"fLaC[\0\x80]\0\0\x22": _by_signature_alone,
    rb"TTA1[\x01\x02]\0": _by_signature_alone,
    rb"#!AMR(?:-WB)?\n": _by_signature_alone,
    rb"Creative Voice File": _voc,
    rb"\0\0\x01\xba": lambda data, start: one_span(start, data.size),
}
