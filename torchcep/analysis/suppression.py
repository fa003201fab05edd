"""How much of a noise the differences of DSCC remove."""

import torch
from torch import Tensor

from .._checks import MAX_FFT, whole_number
from .._docstrings import documented
from ..core.waveforms import check_layout, float_samples


@documented
def predict_noise_suppression(noise: Tensor, *, win_length: int = 400, hop_length: int = 160) -> Tensor:
    """``-10 log10(AC / (AC + DC))`` of the short-time power of `noise`, ``(..., samples)``, in dB.

    A difference over time removes the power's mean (DC) and leaves its fluctuation (AC).
    White noise gives ``10 log10(1 + win_length / 2)``.

    Args:
        noise: A recording of at least two frames.
        win_length: The samples in a frame, from 1 to 65,536.
        hop_length: The samples between frames, from 1 to 65,536.

    References:
        K. Kumar, C. Kim and R. M. Stern, "Delta-spectral cepstral coefficients for robust speech recognition", ICASSP,
        2011.
    """
    samples = float_samples(noise).double()
    check_layout(samples)
    least = whole_number("win_length", win_length, 1, MAX_FFT) + whole_number("hop_length", hop_length, 1, MAX_FFT)
    if samples.shape[-1] < least:
        raise ValueError(f"noise has {samples.shape[-1]} samples, and two frames need {least}.")
    power = samples.square().unfold(-1, win_length, hop_length).mean(-1)
    if not (power.sum(-1) > 0).all():
        raise ValueError("noise is silent or holds NaN, so there is nothing to suppress.")
    return (-10 * torch.log10(power.var(-1, correction=0) / power.square().mean(-1))).float()
