"""The options and stages that other tools' front-ends are made of, against librosa, kaldiio and NumPy."""

import kaldiio
import librosa
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import torchcep
from tests import formulas
from tests.support import babble, close
from torchcep import stages
from torchcep.io.extraction import extract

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
    ("bank", "theirs"),
    [
        ("slaney", {}),
        ("htk_hz", {"htk": True, "norm": None}),
        ({"spacing": "slaney", "shape": "hertz_triangle"}, {"norm": None}),
        ({"shape": "hertz_triangle", "equal_area": True}, {"htk": True}),
    ],
    ids=str,
)
@pytest.mark.parametrize("learn_edges", [False, True])
def test_librosas_filterbanks(bank, theirs, learn_edges):
    filters = librosa.filters.mel(sr=16000, n_fft=512, n_mels=30, fmin=20, **theirs)
    frontend = torchcep.Fbank(n_mels=30, filterbank=bank, learn_edges=learn_edges)
    close(frontend(AUDIO), np.log(filters @ formulas.spectrum(AUDIO)), 1e-5)


def test_a_matrix_of_ones_own_is_used_and_saved(tmp_path):
    matrix = np.random.default_rng(0).uniform(size=(7, 257))
    torchcep.MFCC(n_ceps=5, filterbank=torch.from_numpy(matrix)).save(tmp_path / "a")
    close(torchcep.load(tmp_path / "a")(AUDIO), formulas.dct(np.log(matrix @ formulas.spectrum(AUDIO)), 5), 1e-5)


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


def test_a_root_from_zero_has_the_slope_of_box_cox_and_stays_in_bounds():
    root, energies = stages.Root(0.0, box_cox=True, learn=True), torch.tensor([[0.01, 30.0]])
    (offset,) = root.parameters()
    slopes = [torch.autograd.grad(value, offset)[0] for value in (root(energies).sum(), root.gamma)]
    close(slopes[0] / slopes[1], [(energies.log() ** 2 / 2).sum()], 1e-5)
    for value in (-1e-3, -7.0, 1e4, -1e30):
        torch.nn.init.constant_(offset, value)
        assert 0 <= root.gamma <= 1 and torch.autograd.grad(root.gamma, offset)[0].abs() == slopes[1]


@pytest.mark.parametrize("window", [None, 6])
@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("epsilons", [(0.0, 0.0), (0.3, 0.0), (0.0, 0.3)])
def test_normalising_with_n_minus_1_and_an_epsilon(window, pooled, epsilons):
    values, axis = torch.randn(2, 3, 300) + 5, None if pooled else 1
    stage = stages.Normalize(
        window=window, correction=1, variance_epsilon=epsilons[0], std_epsilon=epsilons[1], pooled=pooled
    )
    item = values[1, :, :280].double().numpy()
    seen = item if window is None else item[:, -window:]
    divisor = np.sqrt(seen.var(axis, ddof=1, keepdims=True) + epsilons[0]) + epsilons[1]
    result = stage(values, [300, 280])
    close(result[1, :, 279], ((seen - seen.mean(axis, keepdims=True)) / divisor)[:, -1], 1e-5)
    assert not result[1, :, 280:].any() and result.isfinite().all()


def test_stacking_with_lengths_and_in_streams():
    @given(st.integers(1, 6), st.integers(1, 8), st.integers(0, 5), st.booleans(), st.booleans(), st.integers(0, 30))
    def check(frames, stride, before, zeros, by_channel, length):
        before, values = before % frames, torch.randn(2, 3, 30)
        stage = stages.Stack(
            frames,
            stride,
            before=before,
            padding="zeros" if zeros else "repeat",
            order="by_channel" if by_channel else "by_frame",
        )
        result, count = stage(values, [30, length]), -(-length // stride)
        assert result.shape == (2, 3 * frames, -(-30 // stride)) and stage.output_lengths(length) == count
        assert not result[1, :, count:].any()
        if length:
            padded = np.pad(values[1, :, :length], ((0, 0), (before, frames)), "constant" if zeros else "edge")
            joined = [
                padded[:, t * stride : t * stride + frames].ravel("C" if by_channel else "F") for t in range(count)
            ]
            stream = stage.stream()
            pieces = [
                *(stream.push(piece, False) for piece in values[1:, :, :length].split(2, -1)),
                stream.push(None, True),
            ]
            for found in (result[1, :, :count], torch.cat([piece for piece in pieces if piece is not None], -1)[0]):
                assert np.array_equal(found, np.stack(joined, 1))

    check()


def test_extraction_follows_the_lower_rate_and_the_divisor():
    frontend = torchcep.FrontEnd(
        stages.Log(), stages.Stack(3, 2), normalize=stages.Normalize(correction=1, std_epsilon=0.5)
    )
    close(np.concatenate(list(extract(frontend, np.array_split(AUDIO.numpy(), 5)))).T, frontend(AUDIO))
    assert frontend.output_hop_length == 320


class EveryOtherFrame(stages.Stage):
    def output_lengths(self, lengths):
        return (lengths + 1) // 2

    def transform(self, values, lengths):
        return values[..., ::2]


def test_a_stage_of_ones_own_may_declare_its_frames():
    frontend = torchcep.FrontEnd(stages.Log(), EveryOtherFrame(), normalize="mean")
    close(frontend(AUDIO[None], [2000])[0, :, :6], frontend(AUDIO[:2000]))
    with pytest.raises(ValueError, match="cannot stream"):
        torchcep.FrontEnd(EveryOtherFrame()).stream()


FRAMES = np.random.default_rng(0).normal([[3.0], [-20.0]], [[0.5], [4.0]], (2, 50))
SUMS = np.array([[*FRAMES.sum(1), 50], [*(FRAMES**2).sum(1), 0]])
MVN = """<Nnet>
<Splice> 2 2
[ 0 ]
<AddShift> 2 2
<LearnRateCoef> 0 [ -3 20 ]
<Rescale> 2 2
<LearnRateCoef> 0 [ 2 .25 ]
</Nnet>
"""


@pytest.mark.parametrize(
    "write",
    [
        lambda path: kaldiio.save_mat(path, SUMS),
        lambda path: kaldiio.save_mat(path, SUMS.astype(np.float32)),
        lambda path: kaldiio.save_ark(path, {"global": SUMS}),
        lambda path: kaldiio.save_ark(path, {"global": SUMS}, text=True),
    ],
)
def test_kaldis_statistics(write, tmp_path):
    write(str(tmp_path / "cmvn"))
    centered = FRAMES - FRAMES.mean(1, keepdims=True)
    for variance, expected in ((True, centered / FRAMES.std(1, keepdims=True)), (False, centered)):
        close(stages.FixedNormalize.from_file(tmp_path / "cmvn", variance=variance)(torch.tensor(FRAMES)), expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_funasrs_statistics(encoding, tmp_path):
    (tmp_path / "am.mvn").write_text(MVN, encoding, newline="\r\n")
    close(
        stages.FixedNormalize.from_file(tmp_path / "am.mvn")(torch.tensor(FRAMES)),
        (FRAMES - [[3], [-20]]) * [[2], [0.25]],
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "one matrix"),
        ("a [ 1 2\n 3 0 ]\nb [ 1 2\n 3 0 ]", "several speakers"),
        ("[ 1 2 3\n 4 5 6 ]", "number of frames"),
        ("[ 1,5 2\n 4 0 ]", "1,5"),
        (MVN.replace("[ 0 ]", "[ -1 0 1 ]"), "no other step"),
        (MVN.replace("-3 20", "-3"), "1 shifts and 2 factors"),
        (MVN[:95], "Rescale"),
        ("\0BDM \x04\x02\0\0\0\x04\x03\0\0\0short", "whole matrix"),
    ],
)
def test_wrong_statistics_name_the_file_and_the_cause(text, message, tmp_path):
    (tmp_path / "cmvn").write_text(text)
    with pytest.raises(ValueError, match=f"cmvn: .*{message}"):
        stages.FixedNormalize.from_file(tmp_path / "cmvn")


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
