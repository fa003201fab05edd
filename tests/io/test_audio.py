"""Excerpts: their limits, their channels, and the files that need care."""

import os
import shutil
import sys

import av
import numpy as np
import pytest
import soundfile

from tests.io.formats import by_ffmpeg, by_libsndfile, sound
from torchcep.io.audio import AudioError, Excerpt, read_audio
from torchcep.io.decoding.libsndfile import Libsndfile
from torchcep.io.finding import find_audio

RATE = 16000
AUDIO = sound(2, RATE)


@pytest.mark.parametrize(("container", "codec"), [("mp4", "aac"), ("webm", "libopus"), ("wav", "pcm_s16le")])
def test_an_excerpt_beyond_the_end_is_refused_whether_or_not_the_length_is_stated(tmp_path, container, codec):
    (path := tmp_path / "a").write_bytes(by_ffmpeg(AUDIO, RATE, container, codec))
    for start, end in ((1, 9), (3, None)):
        with pytest.raises(AudioError, match="ends at 2 s"):
            read_audio(Excerpt(path, start, end), RATE)
    assert len(read_audio(Excerpt(path, 1, 2.4), RATE)) == RATE


@pytest.mark.parametrize("container", ["WAV", "FLAC"])
def test_a_late_segment_of_plain_or_lossless_audio_decodes_nothing_before_it(tmp_path, monkeypatch, container):
    (path := tmp_path / "a").write_bytes(by_libsndfile(AUDIO, RATE, container, "PCM_16"))
    decoded, blocks = [], Libsndfile.blocks
    monkeypatch.setattr(Libsndfile, "blocks", lambda *given: (decoded.append(len(b)) or b for b in blocks(*given)))
    assert np.abs(read_audio(Excerpt(path, 1.5, 1.6, channel=1), RATE) - AUDIO[24000:25600, 1]).max() < 1e-4
    assert decoded == [1600]


def test_channels_are_averaged_unless_they_cancel(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", AUDIO, RATE, "FLOAT")
    assert np.array_equal(read_audio(Excerpt(path), RATE), AUDIO.mean(1))
    soundfile.write(path, AUDIO[:, :1] * [1, -0.95], RATE, "FLOAT")
    read_audio(Excerpt(path, channel=1), RATE)
    with pytest.raises(AudioError, match=r"cancel.*--channel 0"):
        read_audio(Excerpt(path), RATE)


@pytest.mark.parametrize("overstated", [8, 36, 44])
def test_a_wav_whose_sizes_count_its_header_is_whole(tmp_path, overstated):
    soundfile.write(path := tmp_path / "a.wav", AUDIO[:, 0], RATE, "PCM_16")
    expected, data = soundfile.read(path, dtype="float32")[0], bytearray(path.read_bytes())
    for place in (4, 40):
        data[place : place + 4] = (int.from_bytes(data[place : place + 4], "little") + overstated).to_bytes(4, "little")
    path.write_bytes(data)
    assert np.array_equal(read_audio(Excerpt(path), RATE), expected)


def test_the_default_track_of_a_film_is_read(tmp_path):
    main = (32767 * AUDIO[:, 0]).astype("int16")
    with av.open(str(path := tmp_path / "film.mkv"), "w") as film:
        tracks = [film.add_stream("flac", rate=RATE, layout="mono") for _ in range(2)]
        tracks[0].disposition, tracks[1].disposition = av.stream.Disposition.comment, av.stream.Disposition.default
        for track, samples in zip(tracks, (main // 7, main), strict=True):
            frame = av.AudioFrame.from_ndarray(samples[None], format="s16", layout="mono")
            frame.sample_rate, frame.pts = RATE, 0
            film.mux([*track.encode(frame), *track.encode(None)])
    assert np.array_equal(read_audio(Excerpt(path), RATE), main / 32768)


def test_a_wav_whose_header_was_never_finished_is_read_whole_or_refused(tmp_path):
    data, path = by_libsndfile(AUDIO, RATE, "WAV", "PCM_16"), tmp_path / "a.wav"
    for size in (0, 2**31 - 1, 2**32 - 1):
        path.write_bytes(data[:40] + size.to_bytes(4, "little") + data[44:])
        assert len(read_audio(Excerpt(path), RATE)) == len(AUDIO)
    path.write_bytes(data[:40] + (4000).to_bytes(4, "little") + data[44:])
    with pytest.raises(AudioError, match="more than its header says"):
        read_audio(Excerpt(path), RATE)
    path.write_bytes(data + b"id3 " + (9000).to_bytes(4, "little") + b"a cover. " * 1000)
    assert len(read_audio(Excerpt(path), RATE)) == len(AUDIO)


def test_recordings_of_two_rates_in_one_file_are_refused(tmp_path):
    (path := tmp_path / "a.flac").write_bytes(b"".join(by_libsndfile(AUDIO, r, "FLAC", "PCM_16") for r in (RATE, 8000)))
    with pytest.raises(AudioError, match="joined from several"):
        read_audio(Excerpt(path), RATE)


def test_a_tag_that_is_not_utf8_is_no_obstacle(tmp_path):
    data = by_ffmpeg(AUDIO, RATE, "mp4", "aac")
    assert b"Lavf" in data and b"SoundHandler" in data
    (path := tmp_path / "a.m4a").write_bytes(data.replace(b"Lavf", b"L\xe4vf").replace(b"SoundH", b"S\xf6undH"))
    assert len(read_audio(Excerpt(path), RATE)) == len(AUDIO)


@pytest.mark.skipif(os.name == "nt", reason="the stand-in is a script")
def test_telephone_speech_under_shorten_goes_through_sph2pipe(tmp_path, monkeypatch):
    header = b"NIST_1A\n   1024\nsample_coding -s27 ulaw,embedded-shorten-v2.00\nend_head\n"
    (path := tmp_path / "a.sph").write_bytes(header.ljust(2048))
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(AudioError, match="Install sph2pipe"):
        read_audio(Excerpt(path), RATE)
    soundfile.write(tmp_path / "a.sph.wav", AUDIO, RATE, "FLOAT")
    (program := tmp_path / "sph2pipe").write_text(
        f"#!{sys.executable}\nimport sys\nassert sys.argv[1:4] == ['-p', '-f', 'wav']\n"
        "sys.stdout.buffer.write(open(sys.argv[4] + '.wav', 'rb').read())"
    )
    program.chmod(0o755)
    assert np.array_equal(read_audio(Excerpt(path, 1, 2, channel=1), RATE), AUDIO[RATE:, 1])
    shutil.move(tmp_path / "a.sph.wav", tmp_path / "gone")
    with pytest.raises(AudioError, match=r"(?s)sph2pipe failed.*FileNotFoundError"):
        read_audio(Excerpt(path), RATE)


def test_typescript_is_not_taken_for_a_transport_stream(tmp_path):
    (tmp_path / "a.ts").write_text("Greeter.greet();\n" * 99)
    assert find_audio(tmp_path) == []


def test_a_playlist_is_not_followed(tmp_path):
    soundfile.write(tmp_path / "other.wav", np.ones(800) / 2, 16000)
    (tmp_path / "a.wav").write_text("ffconcat version 1.0\nfile other.wav\n")
    with pytest.raises(AudioError, match="no known audio format"):
        read_audio(Excerpt(tmp_path / "a.wav"), 16000)
