"""Audio that libsndfile cannot read, or would cut short."""

import io
from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile

from torchcep.io.audio import AudioError, Excerpt, read_audio, read_header
from torchcep.io.finding import find_audio

RATE = 48000


def sweep(seconds):
    """Two channels, each of which rises in pitch, so that a shift in time shows."""
    times = np.arange(int(seconds * RATE)) / RATE
    return np.stack([0.3 * np.sin(2 * np.pi * (start + 5 * times) * times) for start in (200, 700)]).astype(np.float32)


class Pipe(io.BytesIO):
    """A muxer cannot go back here to fill in the length."""

    def seekable(self):
        return False


def encoded(audio, container, codec, file=None):
    file = io.BytesIO() if file is None else file
    with av.open(file, "w", container) as output:
        stream = output.add_stream(codec, RATE, layout="stereo")
        frame = av.AudioFrame.from_ndarray(audio, "fltp", "stereo")
        frame.sample_rate, frame.pts, frame.time_base = RATE, 0, Fraction(1, RATE)
        output.mux([*stream.encode(frame), *stream.encode(None)])
    return file.getvalue()


def likeness(found, expected):
    return np.corrcoef(found[2000:-2000], expected[: len(found)][2000:-2000])[0, 1]


@pytest.mark.parametrize(
    ("name", "container", "codec", "piped"),
    [
        ("a.m4a", "mp4", "aac", False),
        ("a.webm", "webm", "libopus", False),
        ("a.flac", "flac", "flac", True),
        ("a.wav", "wav", "pcm_s64le", False),
    ],
)
def test_it_is_found_and_read_whole_by_channel_and_in_segments(tmp_path, name, container, codec, piped):
    audio, path = sweep(2), tmp_path / name
    path.write_bytes(encoded(audio, container, codec, Pipe() if piped else None))
    assert find_audio(tmp_path) == [path] and read_header(path) == (RATE, 2, pytest.approx(2, abs=0.02))
    assert likeness(read_audio(Excerpt(path), RATE)[: 2 * RATE], audio.mean(0)) > 0.99
    segment = read_audio(Excerpt(path, 0.5, 1.5, channel=1), RATE)
    assert len(segment) == RATE and likeness(segment, audio[1, RATE // 2 :]) > 0.99
    with pytest.raises(AudioError, match="ends"):
        read_audio(Excerpt(path, 1, 9), RATE)


def test_a_late_segment_of_a_long_file_is_where_it_should_be(tmp_path):
    audio = sweep(33)
    (tmp_path / "a.m4a").write_bytes(encoded(audio, "mp4", "alac"))
    segment = read_audio(Excerpt(tmp_path / "a.m4a", 31.25, 32, channel=0), RATE)
    assert np.abs(segment - audio[0, int(31.25 * RATE) : 32 * RATE]).max() < 1e-4


def test_an_mp3_with_no_stated_length_and_files_joined_end_to_end_are_read_whole(tmp_path):
    def written(kind):
        # Loud noise first and then silence, so that the first frames misjudge the length of the rest.
        audio = np.append(np.random.default_rng(0).uniform(-0.5, 0.5, RATE // 2), np.zeros(3 * RATE // 2))
        soundfile.write(file := io.BytesIO(), audio, RATE, format=kind)
        return file.getvalue()

    mp3 = written("MP3")
    files = {
        "bare.mp3": (mp3.replace(b"Xing", bytes(4), 1), 2),
        "two.mp3": (2 * mp3, 4),
        "two.ogg": (written("OGG") + written("OGG"), 4),
    }
    for name, (data, seconds) in files.items():
        (tmp_path / name).write_bytes(data)
        assert len(read_audio(Excerpt(tmp_path / name), 16000)) / 16000 == pytest.approx(seconds, abs=0.15), name


@pytest.mark.parametrize(("container", "codec"), [("mp4", "aac"), ("mp3", "libmp3lame")])
def test_a_file_that_was_cut_short_is_refused(tmp_path, container, codec):
    whole = encoded(sweep(2), container, codec)
    (tmp_path / "a").write_bytes(whole[: len(whole) // 2])
    with pytest.raises(AudioError, match=r"cut short|damaged"):
        read_audio(Excerpt(tmp_path / "a"), RATE)


def test_a_playlist_is_not_followed(tmp_path):
    soundfile.write(tmp_path / "other.wav", np.ones(800) / 2, 16000)
    (tmp_path / "a.wav").write_text("ffconcat version 1.0\nfile other.wav\n")
    with pytest.raises(AudioError, match="no known audio format"):
        read_audio(Excerpt(tmp_path / "a.wav"), 16000)
