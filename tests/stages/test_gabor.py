import numpy as np
import pytest
import torch
from scipy import ndimage

import torchcep
from tests.support import close
from torchcep.stages import RectifiedGabor

PEAKS, ONSETS, FALLING, RISING = range(4)


def by_formula(values, band_period, frame_period, pool):
    """Each whole filter of 7 by 7, as docs/methods.md gives it."""
    bands, frames = np.mgrid[-3:4, -3:4]
    envelope, outputs = (np.cos(np.pi * bands / 8) * np.cos(np.pi * frames / 8)) ** 2, []
    for across, along in ((1, 0), (0, 1), (1, 1), (1, -1)):
        for wave in (np.cos, np.sin):
            taps = envelope * wave(2 * np.pi * (across * bands / band_period + along * frames / frame_period))
            taps -= envelope * taps.sum() / envelope.sum()
            outputs.append(ndimage.correlate(values, 2 * taps / np.abs(taps).sum(), mode="nearest").clip(0))
    centers = np.arange(0, len(values) - 1 + pool, pool)
    triangles = (1 - np.abs(np.arange(len(values)) - centers[:, None]) / pool).clip(0) / pool
    return np.einsum("gb,pbt->gpt", triangles, outputs).reshape(-1, values.shape[1])


@pytest.mark.parametrize("backend", ["native", "reference"])
@pytest.mark.parametrize(
    ("n_bands", "band_period", "frame_period", "pool"),
    [(40, 5, 10, 3), (23, 2.5, 20, 4), (6, 20, 2.5, 1), (1, 5, 10, 3), (2, 7, 7, 64)],
)
def test_each_item_gets_the_formulas_values(backend, n_bands, band_period, frame_period, pool):
    values, lengths = torch.randn(3, n_bands, 150, generator=torch.Generator().manual_seed(0)), [150, 2, 67]
    with torchcep.use_backend(backend):
        found = RectifiedGabor(band_period=band_period, frame_period=frame_period, pool=pool)(values, lengths)
    for item, own, length in zip(found, values.double().numpy(), lengths, strict=True):
        expected = by_formula(own[:, :length], band_period, frame_period, pool)
        close(item[:, :length], torch.from_numpy(expected), 1e-5)


@pytest.mark.parametrize(
    ("direction", "ridge"),
    [
        (PEAKS, lambda bands, frames: bands),
        (ONSETS, lambda bands, frames: frames / 2),
        (FALLING, lambda bands, frames: bands + frames / 2),
        (RISING, lambda bands, frames: bands - frames / 2),
    ],
)
def test_a_ridge_excites_the_filters_of_its_own_direction_most(direction, ridge):
    spectrogram = torch.from_numpy(np.exp(-(ridge(*np.mgrid[-20:20, -30:30]) ** 2)))
    strengths = RectifiedGabor()(spectrogram).view(-1, 4, 2, 60).square().sum((0, 2, 3))
    assert strengths.argmax() == direction


@pytest.mark.parametrize("wrong", [{"band_period": 2}, {"frame_period": 21}, {"pool": 0}], ids=str)
def test_a_wrong_argument_is_named(wrong):
    ((name, value),) = wrong.items()
    with pytest.raises(ValueError, match=f"{name}={value}"):
        RectifiedGabor(**wrong)
