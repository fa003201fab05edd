import pytest
import torch

import torchcep
from tests.support import babble, close

AUDIO = babble(9000)


def test_combined_front_ends_give_their_parts_features_from_one_fft(monkeypatch):
    parts = torchcep.PNCC(conventions={"preemphasis_over": "frame"}), torchcep.DSCC(win_length=409, n_fft=1024)
    expected, calls, fused = torch.cat([part(AUDIO) for part in parts]), [], torchcep.core.base.fused
    monkeypatch.setattr("torchcep.frontends.combined.fused", lambda *arguments: calls.append(1) or fused(*arguments))
    close(torchcep.Combined(*parts)(AUDIO), expected)
    assert len(calls) == 1


def test_parts_that_cannot_share_an_fft_say_why():
    with pytest.raises(ValueError, match=r"power \(1.0 and 2.0\)"):
        torchcep.Combined(torchcep.RootCepstrum(), torchcep.DSCC())


@pytest.mark.parametrize(
    "option",
    [
        *({"window": "hann"}, {"win_length": 320}, {"hop_length": 80}, {"n_fft": 1024}, {"center": True}),
        *({"preemphasis": 0.9}, {"remove_dc": True}, {"dither": 0.1}, {"sample_rate": 16001}),
    ],
    ids=str,
)
def test_parts_must_agree_on_each_thing_before_the_filterbank(option):
    with pytest.raises(ValueError, match=f"differ in {next(iter(option))}"):
        torchcep.Combined(torchcep.MFCC(), torchcep.MFCC(**option))
