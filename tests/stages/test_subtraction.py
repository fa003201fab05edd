import numpy as np
import pytest
import torch

import torchcep
from tests import formulas
from tests.support import babble, close
from torchcep import stages

AUDIO = babble(9000)


def quietest(energies):
    total = energies.sum(0)
    return total <= np.quantile(total, 0.2, method="lower")


@pytest.mark.parametrize("estimate", ["given", "quietest", "per band"])
def test_subtraction_by_frames(estimate):
    energies = formulas.bands(AUDIO, 23)
    noise, options = {
        "given": (np.full(23, 0.1), {"noise": [0.1] * 23}),
        "quietest": (energies[:, quietest(energies)].mean(1), {}),
        "per band": (np.quantile(energies, 0.2, axis=1, method="lower"), {"per_band": True}),
    }[estimate]
    expected = formulas.cepstral_time(
        formulas.stacks(np.log(np.maximum(energies - 1.5 * noise[:, None], 0.1 * energies)))
    )
    close(
        torchcep.CepstralTimeMatrix(subtraction=stages.SpectralSubtraction(alpha=1.5, beta=0.1, **options))(AUDIO),
        expected,
    )


@pytest.mark.parametrize("given", [False, True])
def test_subtraction_after_a_dft_along_time(given):
    energies, recording = formulas.bands(AUDIO, 23), formulas.bands(0.01 * torch.randn(4000), 23)
    matrices = formulas.stacks(energies)
    spectra = np.fft.fft(matrices, axis=1)
    noisy = np.fft.fft(formulas.stacks(recording), axis=1) if given else spectra[..., quietest(energies)]
    magnitudes = np.maximum(np.abs(spectra) - np.abs(noisy).mean(2, keepdims=True), 0.05 * np.abs(spectra))
    cleaned = np.maximum(np.fft.ifft(magnitudes * np.exp(1j * np.angle(spectra)), axis=1).real, 0.05 * matrices)
    frontend = torchcep.CepstralTimeMatrix(subtraction=stages.ModulationSubtraction(noise=recording if given else None))
    close(frontend(AUDIO), formulas.cepstral_time(np.log(cleaned)), 1e-3)
