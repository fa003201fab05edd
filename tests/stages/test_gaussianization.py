import numpy as np
import pytest
import torch
from scipy import special

from tests import formulas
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
