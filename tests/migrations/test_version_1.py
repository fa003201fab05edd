"""What release 0.1 stored. Never regenerate these files: they stand for what users have."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torchcep
from tests.support import ROOT, close, python

SAVED = ROOT / "tests/saved"


def test_a_file_of_format_version_1_gives_what_it_gave_when_saved():
    expected = np.load(SAVED / "frontend_v1.npz")
    close(torchcep.load(SAVED / "frontend_v1.safetensors")(torch.from_numpy(expected["audio"])), expected["features"])


@pytest.mark.parametrize("name", ["learned", "fitted and cast", "combined", "kaldi", "htk"])
def test_a_pickle_of_version_1_is_a_whole_front_end_of_today(name, tmp_path):
    stored = torch.load(SAVED / "pickles_v1.pt", weights_only=False)
    frontend, audio, expected = stored["frontends"][name], stored["audio"], stored["features"][name]
    assert frontend(audio).dtype == expected.dtype and all(each.numel() <= 1 for each in frontend.filterbank.buffers())
    frontend.save(tmp_path / "a")
    for twin in (frontend, copy.deepcopy(frontend).double(), torchcep.load(tmp_path / "a")):
        close(twin(audio), expected, 1e-5)
    if stream := stored["streams"].get(name):
        rest = torch.cat([stream.push(audio[stored["pushed"] :]), stream.flush()], -1)
        close(rest, expected[:, stored["frames_sent"][name] :], 1e-5)
    with pytest.raises(AttributeError, match="fixed"):
        frontend.sample_rate = 1


def test_an_old_pickle_opens_before_anything_has_loaded_the_package(tmp_path):
    script = """
import sys, torchcep, torch
assert "torchcep.stages" not in sys.modules
stored = torch.load(sys.argv[1], weights_only=False)
torch.testing.assert_close(stored["frontends"]["htk"](stored["audio"]), stored["features"]["htk"], atol=1e-3, rtol=1e-4)
print(torchcep.compat.kaldi.Fbank().n_features, "MFCC" in dir(torchcep))
"""
    assert python("-c", script, ROOT / "tests/saved/pickles_v1.pt") == "23 True\n"
    assert pickle.loads(pickle.dumps(torchcep.MFCC)) is torchcep.MFCC and not hasattr(torchcep, "nothing")
