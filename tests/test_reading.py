import numpy as np
import pytest
import soundfile
import soxr

import torchcep
from tests.support import babble, close


def test_channels_segments_and_rates(tmp_path):
    audio, path = babble(2, 22050).numpy(), tmp_path / "clip.wav"
    soundfile.write(path, audio.T, 22050, "FLOAT")
    for options, expected in (
        ({}, audio.mean(0)),
        ({"mono": False}, audio),
        ({"channel": 1, "start": 0.2, "end": 0.4}, audio[1, 4410:8820]),
        ({"sample_rate": 8000, "mono": False}, soxr.resample(audio.T, 22050, 8000).T),
    ):
        samples, rate = torchcep.read_audio(str(path), **options)
        assert rate == options.get("sample_rate", 22050) and samples.numpy().dtype == np.float32
        close(samples, expected, 1e-6)
    for options, message in (
        ({"channel": 2}, "no channel 2"),
        ({"start": 3}, "ends at 1 s"),
        ({"start": 0.5, "end": 0.2}, "end=0.2"),
        ({"channel": 0, "mono": False}, "asks for all"),
    ):
        with pytest.raises(ValueError, match=message):
            torchcep.read_audio(path, **options)
    with pytest.raises(ValueError, match=r"other\.wav: there is no such file"):
        torchcep.read_audio(tmp_path / "other.wav")
