"""Wrong arguments fail at construction, and configs build what they say."""

import pytest
import torch

import torchcep
from torchcep import stages


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("Fbank", {"n_mels": 128, "n_fft": 400, "f_min": 0}, "leaves 4 filters without an FFT bin"),
        ("Fbank", {"n_mels": 300}, "more filters than the 257 bins"),
        ("Fbank", {"n_mels": 0}, "n_mels=0"),
        ("Fbank", {"n_mels": 40.5}, "whole number"),
        ("Fbank", {"n_mels": 10**9}, "n_mels=1000000000"),
        ("Fbank", {"n_fft": 2**30}, "n_fft=1073741824"),
        ("Fbank", {"n_fft": 65536, "n_mels": 2000}, "too many"),
        ("Fbank", {"n_mel": 40}, "no option 'n_mel'"),
        ("MFCC", {"n_ceps": 24}, "more cepstra than the 23 bands"),
        ("MFCC", {"win_length": 600, "n_fft": 512}, "does not fit"),
        ("MFCC", {"hop_length": 0}, "hop_length=0"),
        ("MFCC", {"sample_rate": -1}, "sample_rate=-1"),
        ("MFCC", {"f_max": 9000}, "Nyquist"),
        ("MFCC", {"f_min": 500, "f_max": 400}, "must be below"),
        ("MFCC", {"window": "haming"}, "Did you mean 'hamming'"),
        ("MFCC", {"window": torch.ones(300), "win_length": 400}, "300 values"),
        ("MFCC", {"preemphasis": float("nan")}, "preemphasis=nan"),
        ("MFCC", {"floor": 0}, "floor=0"),
        ("MFCC", {"power": 0}, "power=0"),
        ("MFCC", {"dither": -1}, "dither=-1"),
        ("MFCC", {"center": "no"}, "True or False"),
        ("MFCC", {"deltas": 3}, "deltas=3"),
        ("MFCC", {"normalize": "meanvar"}, "Did you mean 'mean_var'"),
        ("MFCC", {"lifter": "sine"}, "lifter='sine'"),
        ("Fbank", {"edges": [100, 300, 200]}, "each above the one before"),
        ("Fbank", {"edges": [100, 300, 9000]}, "outside"),
        ("Fbank", {"edges": [100, 300, 900], "n_mels": 5}, "needs 7 edges"),
        ("Fbank", {"edges": "entropic"}, "design_entropic_filterbank"),
        ("RootCepstrum", {"gamma": 0}, "gamma=0"),
        ("RootCepstrum", {"gamma": 1.5}, "gamma=1.5"),
        ("RootCepstrum", {"gamma": [0.1, 0.2]}, "2 values for 24 bands"),
        ("DSCC", {"lag": 0}, "lag=0"),
        ("CepstralTimeMatrix", {"stack": 8}, "odd number"),
        ("CepstralTimeMatrix", {"stack": 3}, "more columns"),
        ("CepstralTimeMatrix", {"subtraction": stages.ModulationSubtraction(5)}, "stack=5"),
        ("DecorrelatedCepstrum", {"filter": "h3"}, "filter='h3'"),
        ("PCEN", {"r": 2}, "r=2"),
    ],
    ids=str,
)
def test_impossible_arguments(kind, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(torchcep, kind)(**arguments)


def test_a_misspelt_own_argument_gets_a_suggestion():
    with pytest.raises(TypeError, match="Did you mean 'learn_gamma'"):
        torchcep.RootCepstrum(learn_gama=True)
