import pytest
import torch

import torchcep
from tests.support import babble
from torchcep import stages


def test_stored_statistics_must_be_fitted_first():
    frontend = torchcep.MFCC(lifter="statistical", normalize="stored_mean")
    with pytest.raises(RuntimeError, match=r"Call \.fit"):
        frontend(babble(1000))
    with pytest.raises(TypeError, match="Pass a list"):
        frontend.fit(iter([babble(1000)]))
    with pytest.raises(ValueError, match="no frames"):
        frontend.fit([babble(100)])


@pytest.mark.parametrize(
    "fit",
    [
        torchcep.MFCC(center=True, normalize="stored_mean").fit,
        stages.StoredNormalize().fit,
        lambda batches: torchcep.design_entropic_filterbank(batches, 4, win_length=16, n_fft=64),
    ],
)
def test_labels_in_place_of_lengths_are_refused(fit):
    batch = babble(2, 1, 3000)
    fit([(batch * (torch.arange(3000) < 900), torch.tensor([900, 700]))])
    with pytest.raises(ValueError, match="labels"):
        fit([(batch, torch.tensor([3, 35]))])
