"""Inputs at the edge: NaN, wide ranges of level, empty dimensions, and the rarer forms of autograd."""

import numpy as np
import pytest
import torch

import torchcep
from tests.support import babble, close, every_frontend
from torchcep import stages

both_backends = pytest.mark.parametrize("backend", ["native", "reference"])
ARGUMENTS = {
    "Append": [stages.Deltas()],
    "Branches": [stages.Log(), stages.Deltas()],
    "DCT": [3],
    "LimitRange": [2.0],
    "MatrixDCT": [2, 3, 2],
    "Project": [np.ones((2, 6))],
    "Select": [0, 4],
    "Stack": [3],
}
STAGES = {
    name: lambda name=name: getattr(stages, name)(*ARGUMENTS.get(name, ()))
    for name in stages.__all__
    if not name.endswith("Stage")
}
WINDOWED = {
    "Normalize": stages.Normalize,
    "NormalizeGain": stages.NormalizeGain,
    "gain per band": lambda window: stages.NormalizeGain(window=window, per_band=True),
    "Gaussianize": stages.Gaussianize,
}
STAGES |= {f"sliding {name}": lambda kind=kind: kind(window=4) for name, kind in WINDOWED.items()}


@both_backends
@pytest.mark.parametrize("make", STAGES.values(), ids=STAGES)
@pytest.mark.parametrize("needs_gradient", [False, True])
def test_every_stage_passes_nan_on_within_its_item(make, backend, needs_gradient):
    stage, values = make().eval(), torch.rand(2, 6, 20) + 0.1
    if hasattr(stage, "fit"):
        stage.fit([values])
    values[0, :, 9] = torch.nan
    with torchcep.use_backend(backend):
        result = stage(values.requires_grad_(needs_gradient))
    assert result[0].isnan().any(1).all() and result[1].isfinite().all()


@every_frontend
def test_one_nan_sample_shows_in_every_feature(make):
    audio = babble(2, 3000)
    audio[0, 1150] = torch.nan
    features = make()(audio, [3000, 3000])
    assert features[0].isnan().any(1).all() and features[1].isfinite().all()


@pytest.mark.parametrize("kind", WINDOWED.values(), ids=WINDOWED)
@pytest.mark.parametrize("place", [0, 13])
def test_nan_leaves_a_sliding_window_again(kind, place):
    values = torch.rand(3, 40) + 0.1
    expected = kind(window=5)(values)
    values[:, place] = torch.nan
    close(kind(window=5)(values)[:, place + 5 :], expected[:, place + 5 :])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_sliding_statistics_forget_a_loud_passage(dtype):
    """140 s of loud energies, 5 s of zeros, and then energies 60 dB lower."""
    levels = torch.cat([torch.full((14_000,), 1e4), torch.zeros(500), torch.full((500,), 1e-2)])
    values = (levels * torch.rand(2, 15_000) ** 8).to(dtype)
    windows = np.lib.stride_tricks.sliding_window_view(values.double().numpy()[:, -799:], 300, 1)
    present, mean = windows[..., -1], windows.mean(-1)
    close(stages.NormalizeGain(window=300, per_band=True)(values)[:, -500:], present / mean.clip(min=1e-15), 1e-6)
    close(stages.Normalize(window=300)(values)[:, -500:], (present - mean) / windows.std(-1).clip(min=1e-5), 1e-5)


def test_a_constant_normalises_to_zero_in_a_sliding_window():
    assert not stages.Normalize(window=7)(torch.full((2, 50), -23.025851)).any()


def test_modulation_subtraction_keeps_quiet_frames_beside_loud_ones():
    energies = (torch.rand(3, 40) + 1) * torch.tensor([1e6, 1.0]).repeat(20)
    stage = stages.ModulationSubtraction(noise=np.full(3, 0.1))
    close(stage(energies).log(), stage(energies.double()).log(), 1e-5, scale=1)


class Overwriting(stages.Stage):
    def transform(self, values, lengths):
        return values.mul_(2)


@pytest.mark.parametrize("make", [lambda: stages.Rescale(2.0), Overwriting])
@pytest.mark.parametrize("needs_gradient", [False, True])
def test_working_in_place_never_shows(make, needs_gradient):
    audio = babble(3000).requires_grad_(needs_gradient)
    logs = torchcep.Fbank(n_mels=40)(audio).detach()
    frontend = torchcep.FrontEnd(stages.Log(), stages.Append(make()), stages.Branches(make(), []), make())
    expected = 2 * torch.cat([2 * logs, 4 * logs, logs, 2 * logs])
    assert torch.equal(frontend(audio), expected) and torch.equal(frontend.stream().push(audio), expected)


@pytest.mark.parametrize(
    "name", ["Deltas", "Difference", "TemporalDCT", "Gaussianize", "Normalize", "LimitRange", "Log"]
)
@pytest.mark.parametrize("lengths", [None, [10, 5]])
def test_no_channels_give_no_channels(name, lengths):
    assert STAGES[name]()(torch.zeros(2, 0, 10), lengths).shape == (2, 0, 10)
