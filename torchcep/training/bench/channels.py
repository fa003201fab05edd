"""Linear channels: fixed ones for testing, and random ones for training."""

from functools import cache

import numpy as np
from scipy import signal

from ..channel_gains import CHANNELS

_SECONDS = 0.016


def _response(frequencies: np.ndarray, decibels: np.ndarray, sample_rate: int) -> np.ndarray:
    """A linear-phase filter, short beside a frame."""
    grid = np.linspace(0, sample_rate / 2, 513)
    gains = 10 ** (np.interp(grid, frequencies, decibels) / 20)
    return signal.firwin2(int(_SECONDS * sample_rate) | 1, grid, gains, fs=sample_rate).astype(np.float32)


@cache
def channel_response(name: str, sample_rate: int) -> np.ndarray:
    frequencies, decibels = np.array(list(CHANNELS[name].items())).T
    return _response(frequencies, decibels, sample_rate)


def random_channel(rng: np.random.Generator, sample_rate: int) -> np.ndarray:
    return _response(np.geomspace(100, sample_rate / 2, 7), rng.uniform(-15, 10, 7), sample_rate)


def apply_channel(speech: np.ndarray, response: np.ndarray) -> np.ndarray:
    return signal.fftconvolve(speech, response, mode="same")
