"""The reader's promise in every format: the samples of one whole decode, or a refusal with the cause."""

import functools
import re

import numpy as np
import pytest

from tests.io.formats import FORMATS, by_ffmpeg, random_frames, sound, whole_by_ffmpeg
from tests.support import usually
from torchcep.io.audio import AudioError, Excerpt, joined, read_audio, read_header
from torchcep.io.finding import find_audio
from torchcep.io.segments import Reader

SECONDS, DRAWS = 4, 12
COMMON = ("WAV-PCM_16", "NIST-PCM_16", "FLAC-PCM_16", "MP3-MPEG_LAYER_III", "OGG-OPUS", "mp4-aac", "webm-libopus")


def forms_but(names=()):
    forms = [form for form in FORMATS if str(form) not in names]
    return usually(forms, *(form for form in forms if str(form) in COMMON))


each_format = pytest.mark.parametrize("form", forms_but(), ids=str)
# The damage that neither library can see, as docs/data.md lists it.
UNSEEN_CUT = ("wav-pcm_s64le", "avi-libmp3lame", "ogg-flac", "asf-wmav2")
UNSEEN_HOLE = (
    "wav-pcm_s64le", "avi-libmp3lame", "OGG-VORBIS", "OGG-OPUS", "ogg-flac", "mp4-aac-movflags-frag_duration",
    "webm-libopus-piped", "adts-aac", "amr-narrow", "RAW-GSM610",
)  # fmt: skip


@pytest.fixture
def written(tmp_path):
    def write(suffix, data):
        (path := tmp_path / f"a.{suffix}").write_bytes(data)
        return path

    return write


@functools.cache
def encoded(place, seconds=SECONDS, seed=0):
    return FORMATS[place].encoded(seconds, seed)


def first_channel(path):
    return read_audio(Excerpt(path, channel=0), read_header(path).sample_rate)


def read_or_refused(path):
    """None for a refusal, which must give a cause."""
    try:
        return first_channel(path)
    except AudioError as error:
        assert re.search("cut short|damaged|joined|midway", error.cause), error
        return None


@each_format
def test_any_segment_in_any_blocks_is_that_of_the_whole_decode(form, written, monkeypatch):
    path, rng = written(form.suffix, encoded(FORMATS.index(form))), np.random.default_rng(0)
    expected, (rate, channels, seconds) = form.whole(path), read_header(path)
    assert find_audio(path.parent) == [path] and (rate, channels) == (form.rate, form.channels)
    # An MP4 states where its last frame of AAC stops.
    assert 0 <= len(expected) - round(seconds * rate) <= 1023 * (form.container == "mp4" and form.codec == "aac")
    whole = np.stack([read_audio(Excerpt(path, channel=channel), rate) for channel in range(channels)], 1)
    # Two decoders of MP3 round differently.
    np.testing.assert_allclose(whole, expected[: len(whole)], rtol=0, atol=2e-6 * ("mp" in form.codec.lower()))
    assert len(whole) >= 0.97 * SECONDS * rate and whole.std() > 0.01

    spans = [*np.sort(rng.integers(0, len(whole), (DRAWS, 2))), (len(whole) - 99, len(whole))]
    excerpts = [Excerpt(path, first / rate, last / rate, int(rng.integers(channels))) for first, last in spans]
    reader = Reader(excerpts)
    for (first, last), excerpt in zip(spans, excerpts, strict=True):
        monkeypatch.setattr("torchcep.io.audio._BLOCK_VALUES", int(2 ** rng.uniform(8, 17)))
        assert np.array_equal(read_audio(excerpt, rate), whole[first:last, excerpt.channel])
        assert np.array_equal(joined(reader.blocks(excerpt, rate)), whole[first:last, excerpt.channel])


@each_format
def test_a_cut_file_is_refused_wherever_it_can_show_that(form, written):
    data = encoded(FORMATS.index(form))
    whole = first_channel(written(form.suffix, data))
    for size in np.random.default_rng(1).integers(len(data) // 10, 9 * len(data) // 10, DRAWS):
        if (found := read_or_refused(written(form.suffix, data[:size]))) is not None:
            assert not form.states_its_end or str(form) in UNSEEN_CUT, size
            # The frame that was cut may decode to anything.
            kept = found[:-2000]
            assert str(form) in UNSEEN_CUT or np.array_equal(kept, whole[: len(kept)]), size


@pytest.mark.parametrize("form", forms_but(UNSEEN_HOLE), ids=str)
@pytest.mark.parametrize("is_zeroed", [False, True], ids=["lost", "zeroed"])
def test_a_hole_is_refused_or_shifts_nothing(form, is_zeroed, written):
    data, rng = encoded(FORMATS.index(form)), np.random.default_rng(2)
    whole = first_channel(written(form.suffix, data))
    for _ in range(DRAWS):
        start, size = rng.integers(len(data) // 4, 3 * len(data) // 4), int(2 ** rng.uniform(6, 12)) | 1
        holed = data[:start] + bytes(size * is_zeroed) + data[start + size :]
        if (found := read_or_refused(written(form.suffix, holed[: len(data)]))) is not None:
            # Zeros within samples, or within one frame with no checksum, are valid audio.
            assert len(found) == len(whole) and (is_zeroed or np.array_equal(found, whole)), (start, size)


@each_format
def test_a_joined_file_is_read_whole_or_refused(form, written):
    pieces = [encoded(FORMATS.index(form)), encoded(FORMATS.index(form), 2, seed=1)]
    first, second = (first_channel(written(form.suffix, piece)) for piece in pieces)
    found = read_or_refused(written(form.suffix, b"".join(pieces)))
    if found is not None:
        # The codec's memory, and an encoder's padding, run on into the second.
        assert 0 <= len(found) - len(first) - len(second) <= 0.15 * form.rate
        np.testing.assert_allclose(found[: len(first)], first, rtol=0, atol=2e-6)


@pytest.mark.parametrize(
    ("suffix", "container", "codec", "frame"),
    [("webm", "webm", "libopus", 960), ("mka", "matroska", "aac", 1024), ("m4a", "mp4", "aac", 1024)],
)
@pytest.mark.parametrize("frames", [1, 150])
def test_a_pause_in_the_times_is_silence(written, suffix, container, codec, frame, frames):
    audio, pause = sound(2, 48000), frames * frame
    unbroken = first_channel(written(suffix, by_ffmpeg(audio, 48000, container, codec)))
    found = first_channel(written(suffix, by_ffmpeg(audio, 48000, container, codec, pause=(50, pause / 48000))))
    start = np.flatnonzero(found[: len(unbroken)] != unbroken)[0]
    assert 48 * frame < start <= 50 * frame
    expected = np.insert(unbroken, start, np.zeros(pause))
    # An MP4 states its length in milliseconds.
    assert len(expected) - len(found) in range(48) and np.array_equal(found, expected[: len(found)])


def test_a_pause_in_ogg_keeps_the_clock(written):
    path = written("opus", by_ffmpeg(sound(4, 48000), 48000, "ogg", "libopus", pause=(100, 3)))
    found = first_channel(path)
    assert len(found) == 7 * 48000 and np.array_equal(found[-48000:], whole_by_ffmpeg(path)[-48000:, 0])


@pytest.mark.parametrize("pause", [b"\x7c", b"\x44" + bytes(5)], ids=["no data", "comfort noise"])
def test_a_frame_of_amr_with_no_speech_is_20_ms_of_silence(written, pause):
    speech = random_frames(0x3C, 32, 10, seed=0)
    found = first_channel(written("amr", b"#!AMR\n" + pause + speech + 2 * pause + speech + pause))
    assert [not frame.any() for frame in found.reshape(-1, 160)] == [True, *[False] * 10, True] * 2


def test_tags_around_bare_frames_are_passed_over(written):
    frames = by_ffmpeg(sound(2, 16000), 16000, "mp3", "libmp3lame", piped=True, options={"id3v2_version": "0"})
    id3v2, id3v1 = b"ID3\4\0\0\0\0\1\0" + b"\xff" * 128, b"TAG" + bytes(125)
    expected = whole_by_ffmpeg(written("mp3", frames))[:, 0]
    tagged = id3v2 + frames + id3v1
    assert np.array_equal(first_channel(written("mp3", tagged)), expected)
