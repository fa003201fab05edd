"""Gabor and sinc bands against the spectra of the filters that they stand for."""

import numpy as np
import pytest
import torch
from scipy import signal

import torchcep
from tests.support import babble, close, moved

HERTZ = np.fft.rfftfreq(512, 1 / 16000)


def bank(shape, learn):
    frontend = moved(torchcep.Fbank(n_mels=20, f_min=200, f_max=7000, filterbank=shape, learn_edges=learn))
    return frontend.edges.detach().double().numpy(), frontend.filterbank()[0]


def of_peak_one(taps, at=HERTZ):
    power = np.abs(signal.freqz(taps, 1, HERTZ, fs=16000)[1]) ** 2
    return power / (np.abs(signal.freqz(taps, 1, at, fs=16000)[1]) ** 2).max()


@pytest.mark.parametrize("learn", [False, True])
def test_gabor_bands_are_the_spectra_of_gaussian_wavelets_as_wide_as_the_triangles(learn):
    edges, weights = bank("gabor", learn)
    seconds = np.arange(-2000, 2001) / 16000
    for band, (low, center, high) in enumerate(zip(edges, edges[1:], edges[2:], strict=False)):
        deviation = np.sqrt(np.log(2)) / (np.pi * (high - low) / 2)
        wavelet = np.exp(2j * np.pi * center * seconds - seconds**2 / (2 * deviation**2))
        assert of_peak_one(wavelet, [center + (high - low) / 4]).max() == pytest.approx(2, rel=0.2)
        close(weights[band], of_peak_one(wavelet, [center]))


@pytest.mark.parametrize("learn", [False, True])
def test_sinc_bands_are_the_spectra_of_scipys_windowed_band_passes(learn):
    edges, weights = bank("sinc", learn)
    cutoffs = (edges[1:] + edges[:-1]) / 2
    for band in range(20):
        close(weights[band], of_peak_one(signal.firwin(257, cutoffs[band : band + 2], pass_zero=False, fs=16000)))


@pytest.mark.parametrize("shape", ["gabor", "sinc", "digital_gammatone"])
def test_edges_get_true_gradients_and_wild_ones_leave_no_filter_empty(shape):
    frontend, audio = torchcep.Fbank(n_mels=12, filterbank=shape, learn_edges=True), babble(800).double()
    offset = 0.01 * torch.randn(13, dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda offset: torch.func.functional_call(frontend.double(), {"filterbank.offset": offset}, audio),
        offset.requires_grad_(),
        eps=1e-8,
        fast_mode=True,
    )
    frontend = torchcep.Fbank(n_mels=64, filterbank=shape, learn_edges=True)
    torch.nn.init.normal_(frontend.filterbank.offset, std=5)
    weights, _ = frontend.filterbank()
    assert weights.isfinite().all() and weights.min() >= 0 and weights.amax(1).min() > 1e-3
