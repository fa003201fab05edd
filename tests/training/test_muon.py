"""Muon, against torch's own optimisers."""

import copy

import pytest
import torch

from tests.support import close
from tests.training import tones
from tests.training.running import command
from torchcep.training.runs.muon import Muon

SETTINGS = {"lr": 0.02, "weight_decay": 0.3}


def stepped(optimizer, steps):
    for step in steps:
        for weight in (weight for group in optimizer.param_groups for weight in group["params"]):
            weight.grad = torch.randn(weight.numel(), generator=torch.Generator().manual_seed(step)).view_as(weight)
        optimizer.step()


@pytest.mark.parametrize("shape", [(24, 8), (8, 24), (8, 4, 5)])
def test_matrices_move_as_under_torchs_muon_and_the_rest_as_under_adamw(shape):
    start = torch.randn(shape)
    matrix, flat, vector, expected = (each.clone() for each in (start, start.flatten(1), start[0], start[0]))
    stepped(Muon([{"params": [vector]}, {"params": [matrix], "muon": True}], **SETTINGS), range(5))
    stepped(torch.optim.Muon([flat], adjust_lr_fn="match_rms_adamw", **SETTINGS), range(5))
    stepped(torch.optim.AdamW([expected], **SETTINGS), range(5))
    close(vector, expected, 1e-6)
    # Torch's rounds to bfloat16.
    assert (matrix.flatten(1) - flat).norm() < 0.02 * (flat - start.flatten(1)).norm()


def test_it_goes_on_from_its_state_with_the_same_bits():
    whole = torch.randn(6, 4)
    optimizer = Muon([{"params": [whole], "muon": True}], **SETTINGS)
    stepped(optimizer, range(3))
    resumed = Muon([{"params": [later := whole.clone()]}])
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for each in (optimizer, resumed):
        stepped(each, range(3, 6))
    assert torch.equal(later, whole)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("without_pictures")
def test_a_run_gives_it_the_hidden_matrices_alone(words, tmp_path):
    settings = ["train.optimizer=muon", "model.block=gated", "train.frontend_learning_rate=0.02", "train.epochs=1"]
    assert command("train", "quick", "--data", words, "--out", tmp_path, *tones.SMALL, *settings) == 0
    saved = torch.load(tmp_path / "checkpoint.ckpt")["optimizer_states"][0]
    assert [group["max_lr"] for group in saved["param_groups"]] == [0.005, 0.005, 0.02]
    shapes = [state["mean"].shape for state in saved["state"].values() if "mean" in state]
    assert shapes == [(16, 26, 5), (48, 16), (16, 24)]
