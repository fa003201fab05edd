"""Every container and codec that the manual lists: how to write one, and how another library decodes it whole."""

import io
from fractions import Fraction
from typing import NamedTuple

import av
import numpy as np
import soundfile


def sound(seconds, rate, channels=2, seed=0):
    """``(samples, channels)`` of rising tones in noise, so that a shift in time shows, and codecs have work to do."""
    times = np.arange(round(seconds * rate))[:, None] / rate
    tones = 0.3 * np.sin(2 * np.pi * (200 + 500 * np.arange(channels) + 20 * times) * times)
    return (tones + np.random.default_rng(seed).normal(0, 0.03, tones.shape)).astype(np.float32)


class Pipe(io.BytesIO):
    """A muxer cannot go back here to fill in the length."""

    def seekable(self):
        return False


def by_ffmpeg(audio, rate, container, codec, *, piped=False, options=None, pause=None):
    """`pause` is a packet's number, and the seconds by which it and all later ones are delayed."""
    file, layout = Pipe() if piped else io.BytesIO(), ("mono", "stereo")[audio.shape[1] - 1]
    with av.open(file, "w", container, options=options or {}) as output:
        stream = output.add_stream(codec, rate, layout=layout)
        stream.bit_rate = 64000
        frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(audio.T), "fltp", layout)
        frame.sample_rate, frame.pts, frame.time_base = rate, 0, Fraction(1, rate)
        packets = [*stream.encode(frame), *stream.encode(None)]
        for packet in packets[pause[0] :] if pause else ():
            packet.dts = packet.pts = packet.pts + round(pause[1] / packet.time_base)
        output.mux(packets)
    return file.getvalue()


def by_libsndfile(audio, rate, container, codec):
    soundfile.write(file := io.BytesIO(), audio, rate, codec, format=container)
    return file.getvalue()


def whole_by_ffmpeg(path):
    """Its frames one after the other, whatever their times."""
    to_floats = av.AudioResampler(format="fltp")
    with av.open(str(path)) as container:
        frames = [converted for frame in container.decode(audio=0) for converted in to_floats.resample(frame)]
    return np.concatenate([frame.to_ndarray().T for frame in frames])


def random_frames(header, size, count, seed):
    """For AMR, which has no encoder here. Any bits after the header are a valid frame."""
    frames = np.random.default_rng(seed).integers(0, 256, (count, size), np.uint8)
    frames[:, 0] = header
    return frames.tobytes()


class Format(NamedTuple):
    suffix: str
    # libsndfile's names are in capitals, and FFmpeg's are not.
    container: str
    codec: str
    rate: int = 16000
    channels: int = 2
    piped: bool = False
    options: dict | None = None
    # Whether anything in the file tells where it should end.
    states_its_end: bool = True

    def __str__(self):
        return "-".join([self.container, self.codec, *["piped"] * self.piped, *(self.options or ())])

    def encoded(self, seconds, seed=0):
        if self.container == "amr":
            magic, header, size = {8000: (b"#!AMR\n", 0x3C, 32), 16000: (b"#!AMR-WB\n", 0x14, 33)}[self.rate]
            return magic + random_frames(header, size, 50 * seconds, seed)
        audio = sound(seconds, self.rate, self.channels, seed)
        if self.container.isupper():
            return by_libsndfile(audio, self.rate, self.container, self.codec)
        return by_ffmpeg(audio, self.rate, self.container, self.codec, piped=self.piped, options=self.options)

    def whole(self, path):
        # Lossless codecs aside, two decoders differ, so this takes the library that the manual names.
        if self.container.isupper() or (self.container == "ogg" and self.codec != "flac"):
            with soundfile.SoundFile(path) as file:
                return file.read(file.frames, dtype="float32", always_2d=True)
        return whole_by_ffmpeg(path)


FORMATS = [
    Format("wav", "WAV", "PCM_16"),
    Format("wav", "WAVEX", "PCM_24"),
    Format("wav", "WAV", "FLOAT"),
    Format("wav", "WAV", "ULAW", 8000),
    Format("wav", "WAV", "IMA_ADPCM"),
    Format("wav", "WAV", "MS_ADPCM"),
    Format("wav", "WAV", "GSM610", 8000, 1),
    Format("wav", "WAV", "G721_32", 8000, 1),
    Format("wav", "wav", "pcm_s64le"),
    Format("wav", "wav", "libmp3lame"),
    Format("rf64", "RF64", "PCM_16"),
    Format("w64", "W64", "PCM_32"),
    Format("aiff", "AIFF", "PCM_16"),
    Format("aifc", "AIFF", "IMA_ADPCM"),
    Format("au", "AU", "ALAW"),
    Format("caf", "CAF", "PCM_16"),
    Format("caf", "CAF", "ALAC_16"),
    Format("sph", "NIST", "PCM_16"),
    Format("voc", "VOC", "PCM_16"),
    Format("voc", "voc", "pcm_s16le"),
    Format("flac", "FLAC", "PCM_16"),
    Format("flac", "flac", "flac", piped=True, states_its_end=False),
    Format("wv", "wv", "wavpack"),
    Format("tta", "tta", "tta"),
    Format("mp3", "MP3", "MPEG_LAYER_III", 44100),
    Format("mp3", "mp3", "libmp3lame"),
    Format("mp3", "mp3", "libmp3lame", piped=True, states_its_end=False),
    Format("mp2", "mp2", "mp2", 48000, states_its_end=False),
    Format("ogg", "OGG", "VORBIS"),
    Format("opus", "OGG", "OPUS"),
    Format("opus", "ogg", "libopus", 48000),
    Format("oga", "ogg", "flac"),
    Format("m4a", "mp4", "aac"),
    Format("m4a", "mp4", "alac"),
    Format("m4a", "mp4", "aac", options={"movflags": "empty_moov", "frag_duration": "500000"}),
    Format("mov", "mov", "pcm_s16le"),
    Format("aac", "adts", "aac", states_its_end=False),
    Format("webm", "webm", "libopus", 48000),
    Format("webm", "webm", "libopus", 48000, piped=True, states_its_end=False),
    Format("mka", "matroska", "aac", 44100),
    Format("mka", "matroska", "flac"),
    Format("wma", "asf", "wmav2", 44100),
    Format("avi", "avi", "libmp3lame"),
    Format("ac3", "ac3", "ac3", 48000, states_its_end=False),
    Format("mpg", "mpeg", "mp2", 48000, states_its_end=False),
    Format("ts", "mpegts", "aac", 48000, states_its_end=False),
    Format("amr", "amr", "narrow", 8000, 1, states_its_end=False),
    Format("awb", "amr", "wide", 16000, 1, states_its_end=False),
    Format("gsm", "RAW", "GSM610", 8000, 1, states_its_end=False),
]
