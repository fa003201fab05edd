import librosa
import numpy as np
import pytest
import torch

import torchcep
from tests import formulas
from tests.support import babble, close

AUDIO = babble(3011)


@pytest.mark.parametrize(
    ("bank", "theirs"),
    [
        ("slaney", {}),
        ("htk_hz", {"htk": True, "norm": None}),
        ({"spacing": "slaney", "shape": "hertz_triangle"}, {"norm": None}),
        ({"shape": "hertz_triangle", "equal_area": True}, {"htk": True}),
    ],
    ids=str,
)
@pytest.mark.parametrize("learn_edges", [False, True])
def test_librosas_filterbanks(bank, theirs, learn_edges):
    filters = librosa.filters.mel(sr=16000, n_fft=512, n_mels=30, fmin=20, **theirs)
    frontend = torchcep.Fbank(n_mels=30, filterbank=bank, learn_edges=learn_edges)
    close(frontend(AUDIO), np.log(filters @ formulas.spectrum(AUDIO)), 1e-5)


def test_a_matrix_of_ones_own_is_used_and_saved(tmp_path):
    matrix = np.random.default_rng(0).uniform(size=(7, 257))
    torchcep.MFCC(n_ceps=5, filterbank=torch.from_numpy(matrix)).save(tmp_path / "a")
    close(torchcep.load(tmp_path / "a")(AUDIO), formulas.dct(np.log(matrix @ formulas.spectrum(AUDIO)), 5), 1e-5)
