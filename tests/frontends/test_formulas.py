"""Each front-end against its formula in NumPy, or against another tool."""

import librosa
import numpy as np
import pytest
import torch
from torchaudio.compliance import kaldi

import torchcep
from tests import formulas
from tests.support import babble, close
from torchcep.core.inspection import plan_of

AUDIO = babble(9000)
KALDI = {"window_type": "hamming", "remove_dc_offset": False}


@pytest.fixture(autouse=True, params=["native", "reference"])
def backend(request):
    with torchcep.use_backend(request.param):
        yield


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, KALDI),
        ({"window": "povey", "remove_dc": True}, {}),
        (
            {"window": "hann", "preemphasis": 0.0, "f_min": 100, "f_max": 7000},
            {**KALDI, "window_type": "hanning", "preemphasis_coefficient": 0.0, "low_freq": 100, "high_freq": 7000},
        ),
        (
            {"window": "blackman", "n_fft": 400, "hop_length": 80},
            {**KALDI, "window_type": "blackman", "round_to_power_of_two": False, "frame_shift": 5},
        ),
        (
            {"window": "rectangular", "sample_rate": 8000},
            {**KALDI, "window_type": "rectangular", "sample_frequency": 8000},
        ),
    ],
)
def test_log_energies_and_mfccs_are_kaldis(speech, ours, theirs, record_property):
    ours = {**ours, "floor": float(np.finfo(np.float32).eps)}
    energies = torchcep.Fbank(n_mels=40, **ours)(speech).T - kaldi.fbank(
        speech[None].double(), num_mel_bins=40, **theirs
    )
    cepstra = torchcep.MFCC(lifter=22, **ours)(speech).T - kaldi.mfcc(speech[None].double(), **theirs)
    worst = float(max(energies.abs().max(), cepstra.abs().max()))
    record_property("Fbank and MFCC against torchaudio's Kaldi functions", worst)
    assert worst < 1e-3


@pytest.mark.parametrize("gamma", [0.08, 1.0, np.linspace(0.05, 0.9, 24)])
@pytest.mark.parametrize("box_cox", [False, True])
def test_root_cepstrum(gamma, box_cox):
    column = np.reshape(gamma, (-1, 1))
    roots = formulas.bands(AUDIO, 24, power=1) ** column
    expected = formulas.dct((roots - 1) / column if box_cox else roots, 13)
    close(torchcep.RootCepstrum(gamma=gamma, box_cox=box_cox)(AUDIO), expected, 1e-5)


def test_given_edges_floor_deltas_and_normalisation():
    edges = np.array([50, 200, 420, 900, 1000, 3000, 7000])
    logs = np.log(np.maximum(formulas.mel_filters(5, edges=edges) @ formulas.spectrum(AUDIO), 0.01))
    assert (logs == np.log(0.01)).any()
    stacked = np.vstack([logs, formulas.deltas(logs), formulas.deltas(formulas.deltas(logs))])
    centered = stacked - stacked.mean(1, keepdims=True)
    for normalize, expected in (
        (None, stacked),
        ("mean", centered),
        ("mean_var", centered / centered.std(1, keepdims=True)),
    ):
        close(torchcep.Fbank(edges=edges, floor=0.01, deltas=2, normalize=normalize)(AUDIO), expected)


def test_centred_frames_are_reflected():
    expected = np.log(formulas.bands(np.pad(AUDIO, 200, "reflect"), 23))
    close(torchcep.Fbank(n_mels=23, center=True)(AUDIO), expected)


def test_a_window_given_as_a_tensor_sets_the_length():
    close(
        torchcep.Fbank(n_mels=23, window=torch.from_numpy(np.hamming(300)))(AUDIO),
        np.log(formulas.bands(AUDIO, 23, win=300)),
    )


def test_lifters():
    cepstra, q = formulas.dct(np.log(formulas.bands(AUDIO, 23)), 13), np.arange(13)[:, None]
    weights = {
        "linear": q,
        "sinusoidal": 1 + 11 * np.sin(np.pi * q / 22),
        "exponential": q**1.5 * np.exp(-(q**2) / 50),
        "statistical": 1 / cepstra.std(1, keepdims=True),
    }
    for name, weight in weights.items():
        close(torchcep.MFCC(lifter=name).fit([AUDIO])(AUDIO), weight * cepstra)


def test_dscc_and_dcc():
    energies = formulas.bands(AUDIO, 40)
    cepstra = formulas.dct(np.log(energies), 13)
    close(torchcep.DSCC(static=True)(AUDIO)[13:], formulas.dscc(energies))
    close(torchcep.DSCC(static=True)(AUDIO)[:13], cepstra)
    first = formulas.difference(cepstra, 3)
    close(torchcep.DCC()(AUDIO), np.vstack([first, formulas.difference(first, 1)]))


@pytest.mark.parametrize("keep", [False, True])
def test_cepstral_time_matrix(keep):
    expected = formulas.cepstral_time(formulas.stacks(np.log(formulas.bands(AUDIO, 23))), first=int(not keep))
    close(torchcep.CepstralTimeMatrix(keep_c0=keep, keep_dc=keep)(AUDIO), expected)


def test_the_whole_cepstral_time_matrix_inverts_to_the_energies():
    frontend = torchcep.CepstralTimeMatrix(n_ceps=23, n_columns=9, keep_c0=True, keep_dc=True)
    energies = formulas.stacks(formulas.bands(AUDIO, 23))
    close(frontend.inverse(frontend(AUDIO)), np.log(energies))
    close(frontend.inverse(frontend(AUDIO), linear=True), energies)


@pytest.mark.parametrize(("name", "eta"), [("decorrelation", 0.5), ("decorrelation", 1 / 3), ("h1", 0.5), ("h2", 0.5)])
def test_decorrelated_cepstrum(name, eta):
    expected = formulas.frequency_filter(np.log(formulas.bands(AUDIO, 23, win=320)), name, eta)
    close(torchcep.DecorrelatedCepstrum(filter=name, eta=eta, n_ceps=None)(AUDIO), expected)
    frontend = torchcep.DecorrelatedCepstrum(filter=name, eta=eta)
    close(frontend(AUDIO), formulas.dct(expected, 13))
    assert not plan_of(frontend).tail


@pytest.mark.parametrize("learn", [False, True])
def test_pcen_is_librosas(learn):
    energies = formulas.bands(AUDIO, 40)
    close(torchcep.PCEN(learn=learn, start="one")(AUDIO), librosa.pcen(energies, sr=16000, hop_length=160), 1e-5)
    # A first frame that has lasted for ever has brought the smoother to its own level.
    settled = librosa.pcen(
        np.pad(energies, [(0, 0)] * (energies.ndim - 1) + [(2000, 0)], "edge"), sr=16000, hop_length=160
    )
    close(torchcep.PCEN(learn=learn)(AUDIO), settled[..., 2000:], 1e-5)
    expected = librosa.pcen(energies, sr=16000, hop_length=160, time_constant=0.06, gain=0.8, bias=10, power=0.25)
    close(
        torchcep.PCEN(learn=learn, time_constant=0.06, alpha=0.8, delta=10, r=0.25, start="one")(AUDIO), expected, 1e-5
    )


def test_sliding_dscc_ranks_within_300_frames():
    values = torch.randn(2, 320)
    stage = torchcep.DSCC(gaussianize="sliding").stages[1]
    close(stage(values)[:, -1], formulas.gaussianised(values[:, -300:].numpy())[:, -1], 1e-6)
