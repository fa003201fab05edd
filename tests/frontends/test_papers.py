"""The properties that the papers rest on, and what is learned."""

import pytest
import torch

import torchcep
from tests.support import babble, close
from torchcep import stages

AUDIO = babble(2, 8000)


def behind_a_channel(frontend):
    """The front-end's stages on band energies, without and with a gain for each band."""
    bands = frontend.filterbank.n_bands
    energies, gains = torchcep.FrontEnd(n_mels=bands)(AUDIO).double(), 10 ** (2 * torch.rand(bands, 1) - 1)
    frontend.double()
    return frontend.stages(energies), frontend.stages(gains * energies)


@pytest.mark.parametrize("frontend", [torchcep.DSCC(), torchcep.CepstralTimeMatrix()], ids=["DSCC", "14 x 3"])
def test_a_gain_for_each_band_changes_nothing(frontend):
    close(*behind_a_channel(frontend), 1e-9)


def test_channel_gain_reaches_only_the_first_column_of_15_x_4():
    plain, filtered = behind_a_channel(torchcep.CepstralTimeMatrix(keep_c0=True, keep_dc=True))
    close(filtered[:, 15:], plain[:, 15:], 1e-9)
    assert (filtered - plain)[:, :15].abs().mean() > 1


@pytest.mark.parametrize(("name", "removes"), [("decorrelation", True), ("h1", False), ("h2", False)])
def test_only_the_decorrelation_filter_removes_a_frames_level(name, removes):
    logs, levels = torch.randn(23, 10), 5 * torch.randn(1, 10)
    stage = stages.FrequencyFilter(name)
    assert torch.allclose(stage(logs + levels), stage(logs), atol=1e-5) == removes


def test_box_cox_tends_to_mfcc_with_an_accurate_gradient():
    mfcc = torchcep.MFCC(n_mels=24, power=1.0)(AUDIO)
    gaps = [(torchcep.RootCepstrum(box_cox=True, gamma=g)(AUDIO) - mfcc).abs().max() for g in (1e-2, 1e-4, 1e-8)]
    assert gaps[0] > 50 * gaps[1] and gaps[2] < 1e-5
    frontend = torchcep.RootCepstrum(box_cox=True, gamma=1e-6, learn_gamma=True)
    frontend(AUDIO)[:, 0].sum().backward()
    # The first term of the series in gamma is half the squared log.
    by_gamma = torchcep.Fbank(n_mels=24, power=1.0)(AUDIO).square().sum() / 2 / 24**0.5
    (parameter,) = frontend.parameters()
    close(parameter.grad, by_gamma * torch.autograd.grad(frontend.gamma, parameter)[0])


def test_a_gain_scales_the_plain_root_and_leaves_pncc_alone():
    close(torchcep.RootCepstrum()(8 * AUDIO), 8**0.08 * torchcep.RootCepstrum()(AUDIO))
    for gain in (2.0**-10, 2.0**15):
        close(torchcep.PNCC(mean_power="utterance")(gain * AUDIO), torchcep.PNCC(mean_power="utterance")(AUDIO))


def test_the_predictor_gives_23_db_for_white_noise_and_less_for_bursts():
    white, bursts = torchcep.analysis.predict_noise_suppression(torch.stack([torch.randn(800_000), babble(800_000)]))
    assert white == pytest.approx(23.03, abs=0.3) and bursts < 5


def test_silence_gaussianises_to_zero():
    assert not torchcep.DSCC()(torch.zeros(4000)).any()


@pytest.mark.parametrize("form", ["utterance", "sliding", "stored"])
def test_a_step_against_the_stand_in_gradient_lowers_the_real_loss(form):
    frontend = torchcep.DSCC(gaussianize=form).fit([AUDIO])
    target, noisy = frontend(AUDIO), (AUDIO + 0.03 * torch.randn_like(AUDIO)).requires_grad_()
    loss = (frontend(noisy) - target).square().mean()
    close(frontend(noisy), frontend(noisy.detach()), 1e-6)
    (gradient,) = torch.autograd.grad(loss, noisy)
    step = 0.001 * gradient / gradient.std()
    down, up = ((frontend(noisy.detach() + sign * step) - target).square().mean() for sign in (-1, 1))
    assert down < 0.95 * loss and down < up


def test_recursions_have_true_gradients():
    energies = (torch.rand(1, 3, 12).double() + 0.1).pow(4).requires_grad_()
    pncc = stages.SuppressNoise(), stages.SuppressNoise(start_frame=2), stages.NormalizePower()
    for stage in (*pncc, stages.NormalizeEnergy()):
        assert torch.autograd.gradcheck(stage, energies)


def test_inference_on_a_cpu_has_no_python_loop_over_frames():
    def operations(frontend, samples):
        # The first call also works out the learned settings.
        with torch.no_grad():
            frontend(torch.ones(2, samples))
        with torch.no_grad(), torch.profiler.profile() as profile:
            frontend(torch.ones(2, samples))
        return len(profile.events())

    for frontend in (torchcep.PNCC(), torchcep.PCEN(learn=True)):
        assert operations(frontend, 64_000) == operations(frontend, 8000)


@pytest.mark.exhaustive
def test_an_ordinary_learning_rate_recovers_planted_edges_and_exponents():
    edges = torch.tensor([20, 600, 1100, 2900, 4200, 8000.0])
    target = torchcep.RootCepstrum(edges=edges, n_ceps=4, gamma=0.2)(AUDIO)
    frontend = torchcep.RootCepstrum(n_mels=4, n_ceps=4, learn_gamma=True, learn_edges=True)
    optimizer = torch.optim.Adam(frontend.parameters(), 3e-3)
    for _ in range(1600):
        optimizer.zero_grad()
        (frontend(AUDIO) - target).square().mean().backward()
        optimizer.step()
    assert frontend.gamma.item() == pytest.approx(0.2, abs=0.005)
    assert torch.allclose(frontend.edges, edges, rtol=0.05)
