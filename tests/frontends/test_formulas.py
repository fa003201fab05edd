"""Each front-end against its formula in NumPy, or against another tool."""

import librosa
import numpy as np
import pytest
import torch
from scipy import special
from torchaudio.compliance import kaldi

import torchcep
from tests import formulas
from tests.support import babble, close
from torchcep import stages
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


def test_pooled_ranks_are_among_all_of_an_items_own_values():
    values, lengths = torch.randint(-9, 10, (2, 3, 12)) * torch.tensor([[1.0], [2.0], [0.1]]), [12, 7]
    scores = stages.Gaussianize(pooled=True)(values, lengths)
    for item, length in enumerate(lengths):
        expected = formulas.gaussianised(values[item, :, :length].reshape(1, -1).numpy())
        close(scores[item, :, :length], expected.reshape(3, length), 1e-6)
    with pytest.raises(ValueError, match="whole utterance"):
        stages.Gaussianize(pooled=True, window=5)


def test_gaussianisation_averages_ties_in_each_of_its_forms():
    values = torch.randint(-3, 4, (5, 40)).float()
    close(stages.Gaussianize()(values), formulas.gaussianised(values.numpy()), 1e-6)
    crowded = 1 + 1e-4 * torch.randn(3, 500)
    close(stages.Gaussianize()(crowded), formulas.gaussianised(crowded.numpy()), 1e-6)
    sliding = np.array([formulas.gaussianised(values[:, max(t - 6, 0) : t + 1].numpy())[:, -1] for t in range(40)]).T
    close(stages.Gaussianize(window=7)(values), sliding, 1e-6)
    stored = stages.StoredGaussianize().fit(torch.rand(4, 1, 25_000))
    assert torch.allclose(
        stored(torch.tensor([[0.1, 0.5, 0.8]])), torch.tensor([special.ndtri([0.1, 0.5, 0.8]).tolist()]), atol=0.03
    )


@pytest.mark.parametrize("keep", [False, True])
def test_cepstral_time_matrix(keep):
    expected = formulas.cepstral_time(formulas.stacks(np.log(formulas.bands(AUDIO, 23))), first=int(not keep))
    close(torchcep.CepstralTimeMatrix(keep_c0=keep, keep_dc=keep)(AUDIO), expected)


def test_the_whole_cepstral_time_matrix_inverts_to_the_energies():
    frontend = torchcep.CepstralTimeMatrix(n_ceps=23, n_columns=9, keep_c0=True, keep_dc=True)
    energies = formulas.stacks(formulas.bands(AUDIO, 23))
    close(frontend.inverse(frontend(AUDIO)), np.log(energies))
    close(frontend.inverse(frontend(AUDIO), linear=True), energies)


def quietest(energies):
    total = energies.sum(0)
    return total <= np.quantile(total, 0.2, method="lower")


@pytest.mark.parametrize("estimate", ["given", "quietest", "per band"])
def test_subtraction_by_frames(estimate):
    energies = formulas.bands(AUDIO, 23)
    noise, options = {
        "given": (np.full(23, 0.1), {"noise": [0.1] * 23}),
        "quietest": (energies[:, quietest(energies)].mean(1), {}),
        "per band": (np.quantile(energies, 0.2, axis=1, method="lower"), {"per_band": True}),
    }[estimate]
    expected = formulas.cepstral_time(
        formulas.stacks(np.log(np.maximum(energies - 1.5 * noise[:, None], 0.1 * energies)))
    )
    close(
        torchcep.CepstralTimeMatrix(subtraction=stages.SpectralSubtraction(alpha=1.5, beta=0.1, **options))(AUDIO),
        expected,
    )


@pytest.mark.parametrize("given", [False, True])
def test_subtraction_after_a_dft_along_time(given):
    energies, recording = formulas.bands(AUDIO, 23), formulas.bands(0.01 * torch.randn(4000), 23)
    matrices = formulas.stacks(energies)
    spectra = np.fft.fft(matrices, axis=1)
    noisy = np.fft.fft(formulas.stacks(recording), axis=1) if given else spectra[..., quietest(energies)]
    magnitudes = np.maximum(np.abs(spectra) - np.abs(noisy).mean(2, keepdims=True), 0.05 * np.abs(spectra))
    cleaned = np.maximum(np.fft.ifft(magnitudes * np.exp(1j * np.angle(spectra)), axis=1).real, 0.05 * matrices)
    frontend = torchcep.CepstralTimeMatrix(subtraction=stages.ModulationSubtraction(noise=recording if given else None))
    close(frontend(AUDIO), formulas.cepstral_time(np.log(cleaned)), 1e-3)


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
    close(torchcep.PCEN(learn=learn)(AUDIO), librosa.pcen(energies, sr=16000, hop_length=160), 1e-5)
    expected = librosa.pcen(energies, sr=16000, hop_length=160, time_constant=0.06, gain=0.8, bias=10, power=0.25)
    close(torchcep.PCEN(learn=learn, time_constant=0.06, alpha=0.8, delta=10, r=0.25)(AUDIO), expected, 1e-5)


def test_sliding_and_stored_statistics():
    values = torch.randn(3, 30).double() + 50
    windows = [values[:, max(t - 4, 0) : t + 1].numpy() for t in range(30)]
    expected = np.array([(w[:, -1] - w.mean(1)) / np.maximum(w.std(1), 1e-5) for w in windows]).T
    close(stages.Normalize(window=5)(values), expected, 1e-6)
    close(stages.NormalizeGain(window=5)(values), np.array([w[:, -1] / w.mean() for w in windows]).T, 1e-6)
    close(stages.NormalizeGain(per_band=True)(values), values / values.mean(1, keepdim=True), 1e-6)
    padded = torch.cat([values, torch.full((3, 9), 1e6)], 1)
    stored = stages.StoredNormalize().fit([(padded[None], [30])])
    close(stored(values), (values - values.mean(1, keepdim=True)) / values.std(1, correction=0, keepdim=True))


def test_combined_front_ends_give_their_parts_features_from_one_fft(monkeypatch):
    parts = torchcep.PNCC(conventions={"preemphasis_over": "frame"}), torchcep.DSCC(win_length=409, n_fft=1024)
    expected, calls, fused = torch.cat([part(AUDIO) for part in parts]), [], torchcep.core.base.fused
    monkeypatch.setattr("torchcep.frontends.combined.fused", lambda *arguments: calls.append(1) or fused(*arguments))
    close(torchcep.Combined(*parts)(AUDIO), expected)
    assert len(calls) == 1


@pytest.mark.parametrize("scope", ["sliding", "stored"])
def test_each_named_normalisation_takes_its_own_frames_and_moments(scope):
    audio, other = babble(60_000), babble(9000, seed=5)
    logs, fitted = (np.log(formulas.bands(each, 23)) for each in (audio, other))
    windows = [logs[:, max(t - 299, 0) : t + 1] if scope == "sliding" else fitted for t in range(logs.shape[1])]
    mean, std = (np.stack([moment(window, 1) for window in windows], 1) for moment in (np.mean, np.std))
    for name, expected in (("mean", logs - mean), ("mean_var", (logs - mean) / std.clip(min=1e-5))):
        close(torchcep.Fbank(n_mels=23, normalize=f"{scope}_{name}").fit([other])(audio), expected)


def test_sliding_dscc_ranks_within_300_frames():
    values = torch.randn(2, 320)
    stage = torchcep.DSCC(gaussianize="sliding").stages[1]
    close(stage(values)[:, -1], formulas.gaussianised(values[:, -300:].numpy())[:, -1], 1e-6)


@pytest.mark.parametrize("form", ["utterance", "sliding", "stored"])
def test_the_gradient_through_ranks_is_that_of_the_documented_stand_in(form):
    values, weights = torch.randn(3, 60, dtype=torch.float64), torch.randn(3, 60, dtype=torch.float64)
    stage = {
        "utterance": stages.Gaussianize(),
        "sliding": stages.Gaussianize(window=9),
        "stored": stages.StoredGaussianize(n_quantiles=3).fit([values]),
    }[form]

    def local_mean(x):
        if form == "utterance":
            return x.mean(1, keepdims=True)
        return np.stack([x[:, max(t - 8, 0) : t + 1].mean(1) for t in range(60)], 1)

    def loss(x):
        if form == "stored":
            quartiles = np.sort(values.numpy())[:, [15, 45]]
            scale = np.diff(quartiles) / 2
        else:
            scale = local_mean(np.abs(x - local_mean(x)) ** 0.25) ** 4
        # The first frame of a sliding window has no spread, and so no gradient.
        return (np.arcsinh(x[:, 1:] / np.broadcast_to(scale, x.shape)[:, 1:]) * weights.numpy()[:, 1:]).sum()

    direction = np.random.default_rng(0).standard_normal((3, 60))
    slope = (loss(values.numpy() + 1e-7 * direction) - loss(values.numpy() - 1e-7 * direction)) / 2e-7
    leaf = values.clone().requires_grad_()
    (gradient,) = torch.autograd.grad((stage(leaf) * weights)[:, 1:].sum(), leaf)
    close((gradient.numpy() * direction).sum(), slope, 1e-3)
