"""Model compensation and separability."""

import numpy as np
import pytest
import torch
from scipy import fft, integrate, stats

import torchcep
from tests.support import babble, close
from torchcep import analysis

WHOLE = {"keep_c0": True, "keep_dc": True}
FRONTENDS = {
    "cepstra": torchcep.MFCC(),
    "liftered": torchcep.MFCC(lifter=22),
    "matrix": torchcep.CepstralTimeMatrix(**WHOLE),
}


@pytest.fixture(params=FRONTENDS)
def transform(request):
    return analysis.cepstral_transform(FRONTENDS[request.param])


def narrow_gaussians(transform, *shape, level=0.0):
    logs = level + torch.randn(*shape, transform.shape[1], dtype=torch.float64)
    return logs @ transform.T, 0.02 * (0.5 + torch.rand(*shape, len(transform))) * transform.square().sum(1)


def test_the_transform_is_the_front_ends():
    close(analysis.cepstral_transform(torchcep.MFCC()), fft.dct(np.eye(23), norm="ortho", axis=0)[:13], 1e-12)
    frontend, logs = FRONTENDS["matrix"], torchcep.Fbank(n_mels=23)(babble(1680)).double()
    close(analysis.cepstral_transform(frontend) @ logs.T.flatten(), frontend(babble(1680))[:, 4])


@pytest.mark.parametrize("gain", [1.0, 0.3])
def test_model_combination_agrees_with_sampling_for_narrow_gaussians(transform, gain):
    speech, noise = narrow_gaussians(transform, 2, 1), narrow_gaussians(transform)
    draws = [torch.randn(20_000, len(transform)) * variance.sqrt() + mean for mean, variance in (speech, noise)]
    energies = [(draw @ torch.linalg.pinv(transform).T).exp() for draw in draws]
    variance, mean = torch.var_mean((gain * energies[0] + energies[1]).log() @ transform.T, 1, keepdim=True)
    means, variances = analysis.combine_models(*speech, *noise, transform, gain=gain)
    assert ((means - mean).abs() < 0.05 * variance.sqrt()).all()
    torch.testing.assert_close(variances, variance, rtol=0.05, atol=0)


def test_compensation_tends_to_the_clean_model_as_the_noise_vanishes(transform):
    speech, gaps = narrow_gaussians(transform, 5), []
    for level in (-2, -8, -2000):
        noise = narrow_gaussians(transform, 5, level=level)
        means, variances = analysis.combine_models(*speech, *noise, transform)
        offsets = analysis.wiener_offsets(speech[0], noise[0], transform)
        gaps.append(max((means - speech[0]).abs().max(), (variances - speech[1]).abs().max(), offsets.abs().max()))
    assert gaps[0] > 100 * gaps[1] and gaps[2] < 1e-9


def test_the_wiener_offset_takes_the_noisy_mean_back_to_the_clean_one():
    transform = fft.dct(np.eye(23), norm="ortho", axis=0)
    speech, noise = np.random.default_rng(0).uniform(0.1, 5, (2, 23))
    offset = analysis.wiener_offsets(
        *map(torch.tensor, (transform @ np.log(speech), transform @ np.log(noise), transform))
    )
    close(transform @ np.log(speech + noise) + offset.numpy(), transform @ np.log(speech), 1e-10)


@pytest.mark.parametrize(
    ("frontend", "message"),
    [
        (torchcep.CepstralTimeMatrix(keep_c0=True), "lack row 0 or column 0"),
        (torchcep.CepstralTimeMatrix(keep_dc=True), "lack row 0 or column 0"),
        (torchcep.DecorrelatedCepstrum(), "lack row 0 or column 0"),
        (torchcep.CepstralTimeMatrix(normalize="mean", **WHOLE), "no deltas, normalisation"),
        (torchcep.RootCepstrum(), "linear map of log energies"),
    ],
)
def test_features_that_cannot_be_compensated(frontend, message):
    with pytest.raises(ValueError, match=message):
        analysis.cepstral_transform(frontend)


def test_wrong_gaussians():
    transform, ones = analysis.cepstral_transform(torchcep.MFCC()), torch.ones(3, 13)
    for arguments, message in [
        ((ones, 0 * ones, ones, ones, transform), "speech variances must be positive"),
        ((ones, ones, ones, -ones, transform), "noise variances must be positive"),
        ((ones, ones[:2], ones, ones, transform), "but variances"),
        ((ones, ones, ones[:2], ones[:2], transform), "disagree"),
        ((ones[:, 1:], ones[:, 1:], ones, ones, transform), "12 features"),
        ((*[ones[:, 1:]] * 4, transform[1:]), "row 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            analysis.combine_models(*arguments)
    with pytest.raises(ValueError, match="positive"):
        analysis.bhattacharyya_distances(ones, 0 * ones)


def test_the_distance_is_its_closed_form_and_its_integral_and_zero_to_itself():
    means, variances = torch.randn(2, 3, 4).double(), torch.rand(2, 3, 4).double() + 0.2
    distances = analysis.bhattacharyya_distances(means, variances)
    assert not distances.diagonal(0, 1, 2).any()
    gap, first, second = (means[1, 0] - means[1, 2]).numpy(), np.diag(variances[1, 0]), np.diag(variances[1, 2])
    pooled, det = (first + second) / 2, np.linalg.det
    close(
        distances[1, 0, 2],
        gap @ np.linalg.solve(pooled, gap) / 8 + np.log(det(pooled) / np.sqrt(det(first) * det(second))) / 2,
        1e-12,
    )
    overlap = integrate.quad(lambda x: np.sqrt(stats.norm.pdf(x, 0, 1) * stats.norm.pdf(x, 2, 3)), -40, 40)[0]
    close(
        analysis.bhattacharyya_distances(torch.tensor([[0.0], [2]]), torch.tensor([[1.0], [9]]))[0, 1], -np.log(overlap)
    )


def test_three_part_gaussians_cut_each_segment_into_thirds():
    features = torch.randn(2, 2, 12)
    labels = torch.tensor([[0] * 6 + [1] * 6, [1] * 6 + [0] * 3 + [-1] * 3])
    starts = torch.zeros(2, 12, dtype=torch.bool)
    starts[1, 3] = True
    means, variances = analysis.three_part_gaussians([(features, labels, starts)], 2)
    for third in range(3):
        frames = torch.cat([features[0, :, 6 + 2 * third : 8 + 2 * third], features[1, :, [third, 3 + third]]], 1)
        close(means[1, 2 * third : 2 * third + 2], frames.mean(1))
        close(variances[1, 2 * third : 2 * third + 2], frames.var(1, correction=0))
    with pytest.raises(ValueError, match="do not match"):
        analysis.three_part_gaussians([(features, labels[:, 1:])], 2)
    with pytest.raises(ValueError, match=r"Phones \[2\] have too few"):
        analysis.three_part_gaussians([(features, labels)], 3)


def test_phone_by_phone_comparison_and_its_plot(tmp_path):
    ones = torch.ones(3, 1)
    differences = analysis.compare_separability(
        (torch.tensor([[0.0], [4], [4]]), ones), (torch.tensor([[0.0], [0], [6]]), ones)
    )
    close(differences, [2 - 2.25, 1 - 2.25, 1 - 4.5])
    figure = analysis.plot_separability(-differences, ["a", "$b", "c"], tmp_path / "a.png")
    assert figure.axes[0].get_title().startswith("3 of 3") and (tmp_path / "a.png").read_bytes()[:4] == b"\x89PNG"
