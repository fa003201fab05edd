import torch

from tests.support import close
from torchcep import stages


def test_a_root_from_zero_has_the_slope_of_box_cox_and_stays_in_bounds():
    root, energies = stages.Root(0.0, box_cox=True, learn=True), torch.tensor([[0.01, 30.0]])
    (offset,) = root.parameters()
    slopes = [torch.autograd.grad(value, offset)[0] for value in (root(energies).sum(), root.gamma)]
    close(slopes[0] / slopes[1], [(energies.log() ** 2 / 2).sum()], 1e-5)
    for value in (-1e-3, -7.0, 1e4, -1e30):
        torch.nn.init.constant_(offset, value)
        assert 0 <= root.gamma <= 1 and torch.autograd.grad(root.gamma, offset)[0].abs() == slopes[1]
