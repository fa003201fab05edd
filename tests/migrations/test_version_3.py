"""What release 0.3 stored. Never regenerate that file: it stands for what users have."""

import pickle

import pytest
import torch

import torchcep
from tests.support import ROOT, close
from torchcep.export.checking import run_in_steps

NAMES = ["PCEN", "root", "Kaldi", "torchaudio", "librosa", "two FFTs", "odd FFT", "fitted", "AFE", "edited", "float64"]
PUSHED = 2700


@pytest.fixture
def stored():
    return torch.load(ROOT / "tests/saved/pickles_v3.pt", weights_only=False)


@pytest.mark.parametrize("name", NAMES)
def test_front_ends_keep_their_features_though_defaults_have_changed(stored, name, tmp_path):
    """The second item is so quiet that floors and a shared top_db would show."""
    audio, case = stored["audio"], stored["cases"][name]
    frontends = [case["frontend"], pickle.loads(pickle.dumps(case["frontend"]))]
    if "file" in case:
        (tmp_path / "old").write_bytes(case["file"])
        case["frontend"].save(tmp_path / "new")
        frontends += [torchcep.load(tmp_path / "old"), torchcep.load(tmp_path / "new")]
    for frontend in frontends:
        for found, expected in zip(frontend(audio), case["features"], strict=True):
            close(found, expected)
        close(frontend((audio[0] * 32768).short()), case["of int16"])
        assert frontend.degrade is None or frontend.degrade.preset == "harsh"


@pytest.mark.parametrize("name", [name for name in NAMES if name not in ("torchaudio", "librosa")])
def test_a_stream_goes_on_and_can_be_pickled_again(stored, name):
    case = stored["cases"][name]
    for stream in (pickle.loads(pickle.dumps(case["stream"])), case["stream"]):
        close(
            torch.cat([case["first"], stream.push(stored["audio"][:, PUSHED:]), stream.flush()], -1), case["features"]
        )


def test_what_the_user_added_or_froze_stays_and_a_step_runs(stored):
    edited, step = stored["cases"]["edited"]["frontend"], stored["step"]
    assert edited.note == "mine" and list(edited.state_dict()) == ["count", "filterbank._weights"]
    assert not any(each.requires_grad for each in stored["cases"]["root"]["frontend"].parameters())
    found = run_in_steps(step, step, stored["audio"], torch.tensor([4000, 4000]))[0]
    close(found[0], stored["cases"]["PCEN"]["features"][0])
