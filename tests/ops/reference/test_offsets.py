import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcep
from tests.support import babble, close

AUDIO = babble(2, 8000)


@settings(max_examples=60)
@given(
    st.sampled_from(
        [
            {},
            {"n_mels": 80},
            {"n_mels": 110},
            {"f_min": 300, "f_max": 3400},
            {"edges": [20, 31.25, 62.5, 93.75, 900, 8000], "n_ceps": 2},
        ]
    ),
    st.lists(st.floats(allow_nan=False, allow_infinity=False, width=32) | st.floats(-2, 2), min_size=1, max_size=7),
    st.sampled_from([0.08, 1.0, 1e-4]),
)
def test_any_finite_parameters_give_valid_edges_and_exponents_with_live_gradients(options, values, gamma):
    frontend = torchcep.RootCepstrum(gamma=gamma, learn_gamma=True, per_band=True, learn_edges=True, **options)
    for parameter in frontend.parameters():
        parameter.data = torch.tensor(values * len(parameter), dtype=torch.float32)[: len(parameter)]
    edges, exponents = frontend.edges, frontend.gamma
    assert (edges.diff() > 0).all() and options.get("f_min", 20) <= edges[0] and edges[-1] <= options.get("f_max", 8000)
    assert (frontend.filterbank()[0].amax(1) > 0).all()
    assert ((exponents > 0) & (exponents <= 1)).all()
    assert (torch.autograd.grad(exponents.sum(), frontend.stages[0].exponent.offset)[0] != 0).all()
    frontend(AUDIO[0, :1000]).square().sum().backward()
    assert all(parameter.grad.isfinite().all() and parameter.grad.any() for parameter in frontend.parameters())


def test_learning_starts_at_the_fixed_values_with_zero_parameters():
    learned = torchcep.RootCepstrum(learn_gamma=True, learn_edges=True)
    assert not any(parameter.any() for parameter in learned.parameters())
    assert learned.gamma.item() == pytest.approx(0.08)
    assert torch.equal(learned.edges, torchcep.RootCepstrum().edges)
    close(learned(AUDIO), torchcep.RootCepstrum()(AUDIO), 1e-5)
