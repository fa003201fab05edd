"""The options and stages that other tools' front-ends are made of, against librosa, kaldiio and NumPy."""

import numpy as np
import pytest
import torch
from scipy import signal

import torchcep
from tests.support import babble, close
from torchcep import stages

AUDIO = babble(3011)
SAMPLES = AUDIO.double().numpy()


@pytest.fixture(autouse=True, params=["native", "reference"])
def backend(request):
    with torchcep.use_backend(request.param):
        yield


def power_spectrum(samples, window="hamming"):
    """Of whole windows of 400 samples."""
    frames = np.lib.stride_tricks.sliding_window_view(samples, 400)[::160]
    return np.abs(np.fft.rfft(frames * signal.get_window(window, 400, fftbins=False), 512)).T ** 2


def spectrogram(*stage_list, **options):
    return torchcep.FrontEnd(*stage_list, filterbank=np.eye(257), **{"preemphasis": 0.0, **options})


@pytest.mark.parametrize(
    ("framing", "before", "after", "frames"),
    [
        ("whole", 0, 0, 17),
        ("whole_fft", -56, -56, 16),
        ("center", 200, 200, 1 + 3011 // 160),
        ("center_drop_last", 200, 40, 3011 // 160),
        ("same", 120, 120, 3011 // 160),
        ("kaldi", 120, 200, (3011 + 80) // 160),
        ((7, -60), 7, -60, 16),
    ],
    ids=str,
)
@pytest.mark.parametrize("padding", ["reflect", "zeros", "symmetric"])
def test_framings_with_the_signals_preemphasis(framing, before, after, frames, padding):
    emphasized = signal.lfilter([1, -0.9], 1, SAMPLES)
    padded = np.pad(emphasized, 400, "constant" if padding == "zeros" else padding)[400 - before : after - 400]
    conventions = {"framing": framing, "padding": padding, "preemphasis_over": "signal"}
    frontend = spectrogram(preemphasis=0.9, conventions=conventions)
    assert frontend.output_lengths(3011) == frames
    close(frontend(AUDIO), power_spectrum(padded), 1e-5)
    stream, long = frontend.stream(), babble(9000)
    close(torch.cat([*map(stream.push, long.split(97)), stream.flush()], -1), frontend(long), 1e-5)


@pytest.mark.parametrize("name", ["hann", "hamming", "blackman", "bartlett"])
def test_windows_are_scipys(name):
    for prefix, periodic in (("", False), ("periodic_", True)):
        close(torchcep.Fbank(window=prefix + name).window, signal.get_window(name, 400, fftbins=periodic), 1e-6)


@pytest.mark.parametrize("folded", [True, False])
def test_scale_epsilons_and_decibels(folded):
    magnitudes = np.sqrt(power_spectrum(5 * SAMPLES) + 0.1)
    for stage, expected in (
        (stages.Log(epsilon=2.0), np.log(magnitudes + 2)),
        (stages.Decibels(20, floor=1.5, epsilon=1.0), 20 * np.log10((magnitudes + 1).clip(min=1.5))),
        (stages.Root(0.5, epsilon=2.0, scale=3.0), 3 * np.sqrt(magnitudes + 2)),
        (stages.Root(0.0, box_cox=True), np.log(magnitudes)),
    ):
        conventions = {"input_scale": 5.0, "spectrum_epsilon": 0.1}
        close(
            spectrogram(stage if folded else stages.Chain(stage), power=1.0, conventions=conventions)(AUDIO),
            expected,
            1e-5,
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"conventions": {"frameing": "same"}}, "Did you mean 'framing'"),
        ({"conventions": "kaldi"}, "must be a dict"),
        ({"conventions": {"framing": "same"}, "center": True}, "contradicts"),
        ({"conventions": {"framing": (9999, 0)}}, "margin"),
        ({"conventions": {"preemphasis_over": "signal"}, "remove_dc": True}, "remove_dc"),
        ({"filterbank": {"shape": "triangle"}}, "shape='triangle'"),
        ({"filterbank": np.ones((257, 3))}, "Transpose"),
        ({"filterbank": np.ones((3, 257)), "learn_edges": True}, "learn_edges"),
        ({"filterbank": np.ones((3, 257)), "n_mels": 4}, "4 rows"),
        ({"normalize": stages.FixedNormalize([1, 2])}, "2 values for 80 channels"),
        ({"normalize": stages.Branches(stages.Stack(2, 2), [])}, "same stride"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        torchcep.Fbank(**options)
