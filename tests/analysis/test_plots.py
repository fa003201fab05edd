import pytest
import torch

import torchcep
from tests.support import moved


def test_what_was_learned_is_drawn_beside_the_start_and_stays_learned(tmp_path):
    start = torchcep.RootCepstrum(learn_edges=True, learn_gamma=True)
    frontend = moved(torchcep.RootCepstrum(learn_edges=True, learn_gamma=True))
    shifts = (frontend.edges - start.edges).detach()
    _, edges, _ = torchcep.analysis.plot_learned(frontend, tmp_path / "a.png").axes
    assert edges.lines[0].get_ydata() == pytest.approx(shifts.numpy(), abs=1e-2) and shifts.any()
    assert torch.equal(frontend.edges - start.edges, shifts) and (tmp_path / "a.png").stat().st_size > 9000
