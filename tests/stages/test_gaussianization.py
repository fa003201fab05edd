import numpy as np
import pytest
import torch
from scipy import special

import torchcep
from tests import formulas
from tests.cases import results
from tests.support import close
from torchcep import stages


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

    def scale_near(start, x):
        """The robust scale of `start`, times the factor that keeps the mean log of 1 + ratio ** 2 as it was there."""
        scale = local_mean(np.abs(start - local_mean(start)) ** 0.25 + 1e-9) ** 4

        def level(x, factor):
            return local_mean(np.log1p(((x - local_mean(x)) / (factor * scale)) ** 2))

        slope = (level(start, 1 + 1e-6) - level(start, 1 - 1e-6)) / 2e-6
        return scale * (1 - (level(x, 1) - level(start, 1)) / np.minimum(slope, -1e-9))

    def loss(x):
        if form == "stored":
            quartiles = np.sort(values.numpy())[:, [15, 45]]
            scale = np.diff(quartiles) / 2
        else:
            scale = scale_near(values.numpy(), x)
        # The first frame of a sliding window has no spread, and so no gradient.
        return (np.arcsinh(x[:, 1:] / np.broadcast_to(scale, x.shape)[:, 1:]) * weights.numpy()[:, 1:]).sum()

    direction = np.random.default_rng(0).standard_normal((3, 60))
    slope = (loss(values.numpy() + 1e-7 * direction) - loss(values.numpy() - 1e-7 * direction)) / 2e-7
    leaf = values.clone().requires_grad_()
    (gradient,) = torch.autograd.grad((stage(leaf) * weights)[:, 1:].sum(), leaf)
    close((gradient.numpy() * direction).sum(), slope, 1e-3)


# A sliding window begins with two frames, and its first scale is then their difference, which may nearly cancel.
@pytest.mark.parametrize(("form", "tolerance"), [("utterance", 3e-4), ("pooled", 3e-4), ("sliding", 1e-2)])
def test_dsccs_gradient_on_speech_does_not_hang_on_roundings(form, tolerance, speech):
    frontend = torchcep.DSCC(gaussianize=form)
    found = [results(frontend, speech, None, backend)[1] for backend in ("native", "reference")]
    truth = results(frontend.double(), speech.double(), None, "reference")[1]
    for gradient in found:
        close(gradient, truth, tolerance)


@pytest.mark.parametrize("backend", ["native", "reference"])
def test_two_clicks_in_long_silence_get_a_finite_gradient(backend):
    values = torch.zeros(1, 200_000)
    values[0, [5, 9]] = torch.tensor([1e12, -1e12])
    assert results(stages.Gaussianize(), values, None, backend)[1].isfinite().all()
