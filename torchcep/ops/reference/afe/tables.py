"""The standard's sizes, windows and filters."""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

BLOCK, FRAME, N_FFT = 80, 200, 256
# A frame is final once this many blocks, from its own first, have arrived.
BLOCKS_FOR_A_FRAME = 7
N_FEATURES = 14
FLOOR = math.exp(-10)
WIENER_REACH = 8
DC_POLE = 1023 / 1024

_WIENER_CENTERS = (0, 1, 2, 3, 4, 5, 7, 8, 10, 12, 14, 16, 18, 20, 23, 26, 29, 32, 36, 39, 44, 48, 53, 58, 64)
_CEPSTRUM_EDGES = (2, 4, 6, 8, 11, 13, 16, 19, 22, 26, 30, 34, 38, 43, 48, 54, 60, 66, 73, 81, 89, 97, 107, 117, 128)
_UPPER_EDGES = (1, 8, 19, 37, 64)
# The top of the lower half, where the upper half is joined on: first and last bins, and each range's weight.
_JOINT_BEFORE, _JOINT_AFTER = ((33, 38), (39, 48), (49, 64)), ((66, 76), (78, 96), (98, 128))
_JOINT_WEIGHTS = (0.1, 0.2, 0.7)
_FLAT_SPECTRUM_CEPSTRA = (
    -6.618909, 0.198269, -0.740308, 0.055132, -0.227086, 0.144280,
    -0.112451, -0.146940, -0.327466, 0.134571, 0.027884, -0.114905,
)  # fmt: skip
# The first half of a symmetric low-pass, times 2 ** 23.
_HALF_BAND = (
    1584, 805, -4192, -8985, -5987, 2583, 4657, -3035, -7004, 1542, 8969, 567, -10924, -3757, 12320, 7951, -12793,
    -13048, 11923, 18793, -9331, -24802, 4694, 30570, 2233, -35439, -11526, 38680, 23114, -39474, -36701, 36999, 51797,
    -30419, -67658, 18962, 83318, -1927, -97566, -21284, 108971, 51215, -115837, -88430, 116130, 133716, -107253,
    -188497, 85497, 255795, -44643, -342699, -28185, 468096, 167799, -696809, -519818, 1446093, 3562497,
)  # fmt: skip
SPLIT_HISTORY = 2 * len(_HALF_BAND) - 1


class Tables(NamedTuple):
    """Matrices multiply from the right, so they are ``(inputs, outputs)``."""

    hann: Tensor
    hamming: Tensor
    # From 65 gains to 25 bands, and from those to a filter's taps.
    wiener_bands: Tensor
    wiener_taps: Tensor
    # The response of the DC filter's pole to a block, and to the last sample of the block before.
    dc_within_block: Tensor
    dc_from_before: Tensor
    cepstrum_bands: Tensor
    # By the number of bands.
    cosines: dict[int, Tensor]
    equalizer_target: Tensor
    # The low-pass; and by it, from a block at 16 kHz and its history to a block of each half of the spectrum.
    split_taps: Tensor
    split: Tensor
    upper_bands: Tensor
    joint_before: Tensor
    joint_after: Tensor
    joint_weights: Tensor


def _triangles(lows: np.ndarray, peaks: np.ndarray, highs: np.ndarray, n_bins: int) -> np.ndarray:
    corners = zip(lows, peaks, highs, strict=True)
    return np.array([np.interp(np.arange(n_bins), each, [0, 1, 0]) for each in corners]).T


def cepstrum_bands(n_bins: int = N_FFT // 2 + 1) -> np.ndarray:
    edges = np.array(_CEPSTRUM_EDGES)
    return _triangles(edges[:-2] - 1, edges[1:-1], edges[2:] + 1, n_bins)


def _ranges(ranges: tuple[tuple[int, int], ...], n_bins: int) -> np.ndarray:
    bins = np.arange(n_bins)
    return np.array([(bins >= first) & (bins <= last) for first, last in ranges], float).T


def _wiener_tables() -> tuple[np.ndarray, np.ndarray]:
    centers = np.array([-1, *_WIENER_CENTERS, 65])
    bands = _triangles(centers[:-2], centers[1:-1], centers[2:], 65)
    bands /= bands.sum(0)
    frequencies = np.arange(65) / 128 @ bands
    frequencies[[0, -1]] = 0, 0.5
    beside, lags = np.pad(frequencies, 1, "edge"), np.arange(-WIENER_REACH, WIENER_REACH + 1)
    window = 0.5 + 0.5 * np.cos(2 * np.pi * lags / len(lags))
    return bands, window * (beside[2:] - beside[:-2])[:, None] * np.cos(2 * np.pi * np.outer(frequencies, lags))


def _split(taps: np.ndarray) -> np.ndarray:
    """The upper half is the same filter with every other tap negated, and comes out mirrored back."""
    outputs = np.arange(BLOCK)
    lags = SPLIT_HISTORY + 2 * outputs - np.arange(SPLIT_HISTORY + 2 * BLOCK)[:, None]
    lower = np.where((lags >= 0) & (lags < len(taps)), taps[lags.clip(0, len(taps) - 1)], 0)
    return np.hstack([lower, lower * (-1.0) ** (lags + outputs)])


@functools.cache
def tables() -> Tables:
    def tensor(values: object) -> Tensor:
        with torch.inference_mode(False):
            return torch.tensor(np.ascontiguousarray(values), dtype=torch.float64, device="cpu")

    cosine, samples, upper = (
        np.cos(2 * np.pi * (np.arange(FRAME) + 0.5) / FRAME),
        np.arange(BLOCK),
        np.array(_UPPER_EDGES),
    )
    wiener_bands, wiener_taps = _wiener_tables()
    split_taps = np.array([*_HALF_BAND, *reversed(_HALF_BAND)]) / 2**23
    return Tables(
        hann=tensor(0.5 - 0.5 * cosine),
        hamming=tensor(0.54 - 0.46 * cosine),
        wiener_bands=tensor(wiener_bands),
        wiener_taps=tensor(wiener_taps),
        dc_within_block=tensor(np.triu(DC_POLE ** (samples - samples[:, None]))),
        dc_from_before=tensor(DC_POLE ** (samples + 1)),
        cepstrum_bands=tensor(cepstrum_bands()),
        cosines={n: tensor(np.cos(np.pi / n * np.outer(np.arange(n) + 0.5, np.arange(13)))) for n in (23, 26)},
        equalizer_target=tensor(_FLAT_SPECTRUM_CEPSTRA),
        split_taps=tensor(split_taps),
        split=tensor(_split(split_taps)),
        upper_bands=tensor(_triangles(upper[:-2], upper[1:-1], upper[2:], 65)),
        joint_before=tensor(_ranges(_JOINT_BEFORE, 65)),
        joint_after=tensor(_ranges(_JOINT_AFTER, 129) / 2),
        joint_weights=tensor(_JOINT_WEIGHTS),
    )
