"""Loading a `state_dict`: what it gives a fresh module, and when it is refused."""

import functools

import pytest
import torch
from torch import nn

import torchcep
from tests.support import babble, moved
from torchcep import stages

AUDIO = babble(3000)


@pytest.mark.parametrize(
    ("make", "other"),
    [
        (functools.partial(torchcep.RootCepstrum, learn_gamma=True), {"gamma": 0.3}),
        (functools.partial(torchcep.MFCC, learn_edges=True), {"f_max": 3400}),
        (functools.partial(torchcep.PCEN, learn=True), {"alpha": 0.5}),
    ],
)
def test_a_state_is_refused_by_other_starting_values_unless_it_is_from_before_the_mark(make, other):
    trained, fresh = moved(make(**other)), make()
    with pytest.raises(RuntimeError, match="other starting values"):
        fresh.load_state_dict(trained.state_dict(), strict=False)
    (twin := make(**other)).load_state_dict(dict(trained.named_parameters()))
    assert torch.equal(twin(AUDIO), trained(AUDIO))


@pytest.mark.parametrize(
    "make",
    [
        stages.StoredNormalize,
        stages.StoredGaussianize,
        lambda: stages.Chain(stages.Log(), stages.DCT(3), stages.StatisticalLifter()),
        lambda: stages.Root(learn=True, per_band=True),
        lambda: stages.NormalizeEnergy(learn=True),
    ],
)
def test_a_fresh_stage_takes_its_size_from_a_state(make):
    values, trained, fresh = torch.rand(2, 5, 30), make(), make()
    trained.bind(5)
    for stage in trained.modules():
        if hasattr(stage, "fit_through"):
            stage.fit_through(trained, [values])
    for parameter in trained.parameters():
        nn.init.normal_(parameter, std=0.1)
    fresh.load_state_dict(trained.state_dict())
    assert torch.equal(fresh(values), trained(values))
