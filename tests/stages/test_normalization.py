import numpy as np
import pytest
import torch

import torchcep
from tests import formulas
from tests.support import babble, close
from torchcep import stages


@pytest.mark.parametrize("window", [None, 6])
@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("epsilons", [(0.0, 0.0), (0.3, 0.0), (0.0, 0.3)])
def test_normalising_with_n_minus_1_and_an_epsilon(window, pooled, epsilons):
    values, axis = torch.randn(2, 3, 300) + 5, None if pooled else 1
    stage = stages.Normalize(
        window=window, correction=1, variance_epsilon=epsilons[0], std_epsilon=epsilons[1], pooled=pooled
    )
    item = values[1, :, :280].double().numpy()
    seen = item if window is None else item[:, -window:]
    divisor = np.sqrt(seen.var(axis, ddof=1, keepdims=True) + epsilons[0]) + epsilons[1]
    result = stage(values, [300, 280])
    close(result[1, :, 279], ((seen - seen.mean(axis, keepdims=True)) / divisor)[:, -1], 1e-5)
    assert not result[1, :, 280:].any() and result.isfinite().all()


def test_sliding_and_stored_statistics():
    values = torch.randn(3, 30).double() + 50
    windows = [values[:, max(t - 4, 0) : t + 1].numpy() for t in range(30)]
    expected = np.array([(w[:, -1] - w.mean(1)) / np.maximum(w.std(1), 1e-5) for w in windows]).T
    close(stages.Normalize(window=5)(values), expected, 1e-6)
    close(stages.NormalizeGain(window=5)(values), np.array([w[:, -1] / w.mean() for w in windows]).T, 1e-6)
    close(stages.NormalizeGain(per_band=True)(values), values / values.mean(1, keepdim=True), 1e-6)
    padded = torch.cat([values, torch.full((3, 9), 1e6)], 1)
    stored = stages.StoredNormalize().fit([(padded[None], [30])])
    close(stored(values), (values - values.mean(1, keepdim=True)) / values.std(1, correction=0, keepdim=True))


@pytest.mark.parametrize("scope", ["sliding", "stored"])
def test_each_named_normalisation_takes_its_own_frames_and_moments(scope):
    audio, other = babble(60_000), babble(9000, seed=5)
    logs, fitted = (np.log(formulas.bands(each, 23)) for each in (audio, other))
    windows = [logs[:, max(t - 299, 0) : t + 1] if scope == "sliding" else fitted for t in range(logs.shape[1])]
    mean, std = (np.stack([moment(window, 1) for window in windows], 1) for moment in (np.mean, np.std))
    for name, expected in (("mean", logs - mean), ("mean_var", (logs - mean) / std.clip(min=1e-5))):
        close(torchcep.Fbank(n_mels=23, normalize=f"{scope}_{name}").fit([other])(audio), expected)
