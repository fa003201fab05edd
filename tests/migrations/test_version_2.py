"""What release 0.2 pickled. Never regenerate that file: it stands for what users have."""

import pickle

import pytest
import torch

from tests.support import ROOT, close
from torchcep.export.checking import run_in_steps

FILE = ROOT / "tests/saved/pickles_v2.pt"
NAMES = ["every step", "PNCC", "stored", "stacked", "energy", "two FFTs", "sliding ranks", "odd FFT", "AFE"]
PUSHED = 2700


@pytest.fixture
def stored():
    return torch.load(FILE, weights_only=False)


@pytest.mark.parametrize("name", NAMES)
def test_a_front_end_and_its_streams_go_on_and_can_be_pickled_again(stored, name):
    audio, case = stored["audio"], stored["cases"][name]
    for each in (pickle.loads(pickle.dumps(case)), case):
        close(each["frontend"](audio), case["features"], 1e-5)
        stream, fresh = each["stream"], each["fresh"]
        close(torch.cat([case["first"], stream.push(audio[PUSHED:]), stream.flush()], -1), case["features"], 1e-5)
        for again in (stream, fresh):
            close(torch.cat([again.push(audio), again.flush()], -1), case["features"], 1e-5)


def test_stages_know_their_widths_and_a_step_runs(stored):
    stack, deltas = stored["cases"]["stacked"]["frontend"].stages[1], stored["cases"]["stored"]["frontend"].stages[2]
    assert (stack.n_out, deltas.n_out) == (24, 8)
    step, audio = stored["step"], stored["audio"][None]
    close(run_in_steps(step, step, audio, torch.tensor([4000]))[0][0], stored["cases"]["PNCC"]["features"])
