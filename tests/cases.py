"""Layers that between them take every branch of the kernels around the fused operation."""

import torch

import torchcep
from tests.support import babble, close, moved
from torchcep import stages
from torchcep._files.configs import read_config

_EVERY_CONDITION = {"noise": 1, "babble": 0.7, "rooms": 0.8, "channels": 0.8, "band_limits": 0.5}


def _fitted(stage):
    return stage.fit([5 * torch.rand(2, 5, 30, generator=torch.Generator().manual_seed(3))])


def _recordings():
    return {"noises": [babble(2500, seed=5)], "responses": [babble(900, seed=6) * torch.logspace(0, -2, 900)]}


STAGES = {
    "decibels": lambda: stages.Decibels(floor=0.1, epsilon=0.05),
    "one learned root": lambda: stages.Root(0.3, learn=True, scale=3.0),
    "Box-Cox and a matrix": lambda: stages.Chain(
        stages.Root(0.0, learn=True, per_band=True, box_cox=True),
        stages.Project(torch.linspace(-1, 2, 90).view(18, 5).cos()),
    ),
    "two matrices": lambda: stages.Chain(stages.Project(torch.linspace(0, 9, 100).view(20, 5).sin()), stages.DCT(3)),
    "temporal DCT": stages.TemporalDCT,
    "Gabor patterns": lambda: stages.RectifiedGabor(band_period=4, frame_period=7),
    "three deltas": lambda: stages.Deltas(3),
    "mean": lambda: stages.Normalize(variance=False),
    "mean and variance": lambda: stages.Normalize(variance_epsilon=0.1),
    "pooled moments": lambda: stages.Normalize(pooled=True, correction=1, std_epsilon=0.1),
    "sliding moments": lambda: stages.Normalize(window=5, correction=1, std_epsilon=0.01),
    "gain": stages.NormalizeGain,
    "gain per band": lambda: stages.NormalizeGain(per_band=True),
    "ranks": stages.Gaussianize,
    "pooled ranks": lambda: stages.Gaussianize(pooled=True),
    "PCEN": lambda: stages.NormalizeEnergy(learn=True),
    "PCEN from one": lambda: stages.NormalizeEnergy(learn=True, start="one"),
    "running power": stages.NormalizePower,
    "power from the first frame": lambda: stages.NormalizePower(mean="first_frame"),
    "suppression": stages.SuppressNoise,
    "the authors' suppression": lambda: stages.SuppressNoise(start_frame=2),
    "overlapping branches": lambda: stages.Branches(
        [stages.Select(1, 3), stages.Log()], [stages.Append(stages.Difference()), stages.Select(2, 9)]
    ),
    "rescaled": lambda: stages.Rescale(-1.5, 4.0),
    "fixed statistics": lambda: stages.FixedNormalize(2.0, [1.0, 4.0, 0.5, 3.0, 7.0]),
    "stored statistics": lambda: _fitted(stages.StoredNormalize()),
    "stored mean": lambda: _fitted(stages.StoredNormalize(variance=False)),
    "statistical lifter": lambda: _fitted(stages.StatisticalLifter()),
    "limited range": lambda: stages.LimitRange(6.0),
    "limited range of logs": lambda: stages.Chain(stages.Log(), stages.LimitRange(3.0)),
    "stacked": lambda: stages.Chain(stages.Log(), stages.Stack(7, 6), stages.Deltas()),
    "stacked twice, with zeros": lambda: stages.Chain(
        stages.Stack(3, 2, before=0, padding="zeros", order="by_channel"), stages.Stack(3, 3), stages.Normalize()
    ),
}
FRONTENDS = {
    **{name: lambda name=name: torchcep.from_config(name) for name in ("words", "cepstral_time", "pcen", "robust")},
    "robust_v3": lambda: torchcep.from_config("robust_v3"),
    "equal areas": lambda: torchcep.FrontEnd(n_mels=6, learn_edges=True, filterbank="slaney"),
    "degraded joined magnitudes": lambda: torchcep.Combined(
        *(torchcep.FrontEnd(stages.Root(), n_mels=count, power=1.0) for count in (7, 5)), degrade=_EVERY_CONDITION
    ),
    "degraded with recordings": lambda: torchcep.Fbank(
        n_mels=6, learn_edges=True, degrade={**_EVERY_CONDITION, **_recordings(), "recorded": 0.6}
    ),
    "degraded bats": lambda: torchcep.Fbank(
        n_mels=6,
        sample_rate=64000,
        f_min=10000,
        win_length=400,
        hop_length=160,
        learn_edges=True,
        degrade={**_EVERY_CONDITION, "band_limits": 1},
    ),
    "degraded learned edges": lambda: torchcep.Fbank(
        n_mels=6, learn_edges=True, degrade={**_EVERY_CONDITION, "preset": "everyday"}
    ),
}


def shipped(name):
    """A shipped config, in training mode and as after training. Entropic edges are designed on noise."""
    recipe = read_config(name)["frontend"]
    if name.startswith("entropic"):
        recipe["edges"] = torchcep.design_entropic_filterbank([babble(4, 16_000)], recipe["n_mels"])
    return moved(torchcep.from_config(recipe))


def results(layer, values, lengths, backend):
    """The features and every gradient."""
    values = values.clone().requires_grad_()
    with torchcep.use_backend(backend):
        features = layer(values, lengths)
        grad = torch.arange(features.numel(), device=features.device).view_as(features).cos().to(features)
        return [features, *torch.autograd.grad(features, [values, *layer.parameters()], grad)]


def assert_matches_float64(layer, values, lengths, backend, tolerance=2e-4, device="cpu"):
    """The padding is NaN, and both get the same random numbers. The reference runs on the CPU."""
    if lengths is not None:
        values = torch.where(
            torch.arange(values.shape[-1]) < lengths.view(-1, *[1] * (values.ndim - 1)), values, torch.nan
        )
    randn = torch.randn
    try:
        torch.randn = lambda count, dtype, device: randn(count, generator=torch.Generator().manual_seed(2)).to(
            device, dtype
        )
        found = results(layer.to(device), values.to(device), None if lengths is None else lengths.to(device), backend)
        expected = results(layer.to("cpu", torch.float64), values.double(), lengths, "reference")
    finally:
        torch.randn = randn
    for ours, truth in zip(found, expected, strict=True):
        close(ours, truth, tolerance)


def check_stage(name, lengths, backend="triton", device="cpu"):
    stage, generator = STAGES[name](), torch.Generator().manual_seed(0)
    stage.bind(5)
    values = 0.01 + 10 * torch.rand(len(lengths), 5, max(lengths), generator=generator) ** 4
    # Ties, which ranks must average.
    values[:, 0, 3:6] = 1.0
    counts = torch.tensor(lengths) if len(lengths) > 1 else None
    assert_matches_float64(moved(stage), values, counts, backend, device=device)


def check_frontend(name, backend, lengths=(3400, 900, 0)):
    assert_matches_float64(moved(FRONTENDS[name]()), babble(len(lengths), max(lengths)), torch.tensor(lengths), backend)
