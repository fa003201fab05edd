"""Signals, front-ends and back ends that many tests share."""

import contextlib
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcep
from torchcep import compat, stages
from torchcep.core.recipes import describe
from torchcep.ops.kernels.cpu import native

ROOT = Path(__file__).parent.parent

# Only a hang takes this long, however busy the machine.
HANG_SECONDS = 3600

needs_triton = pytest.mark.skipif(
    importlib.util.find_spec("triton") is None and not os.environ.get("CI"), reason="Triton is not installed"
)
TRITON_DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def on_triton(*values, marks=()):
    """A parameter for a test that runs on a GPU where there is one, and else in Triton's interpreter."""
    return pytest.param(*values, marks=[*marks, needs_triton])


def _marked_but(mark, cases, chosen):
    cases = list(cases)
    assert all(case in cases for case in chosen)
    return [
        pytest.param(*(case if type(case) is tuple else [case]), marks=() if case in chosen else mark) for case in cases
    ]


def usually(cases, *usual):
    """Parameters of which `make test` takes the `usual` ones, and `make exhaustive` the rest."""
    return _marked_but(pytest.mark.exhaustive, cases, usual)


def sampled(cases, *sample):
    """Parameters of an exhaustive test that is too slow for CI in full. `make release` takes the rest."""
    return _marked_but(pytest.mark.release, cases, sample)


@contextlib.contextmanager
def running_on(kernel):
    """On Triton, or on the C++ kernels of this instruction set. Yields the device."""
    before = native.instruction_set()
    native.select_instruction_set(before if kernel == "triton" else kernel)
    try:
        with torchcep.use_backend("triton" if kernel == "triton" else "native"):
            yield TRITON_DEVICE if kernel == "triton" else "cpu"
    finally:
        native.select_instruction_set(before)


def babble(*shape, seed=0):
    """Noise whose level rises and falls as that of syllables does."""
    generator = torch.Generator().manual_seed(seed)
    phases = 6 * torch.rand(*shape[:-1], 1, generator=generator)
    envelope = 0.02 + (torch.arange(shape[-1]) / 500 + phases).sin().clamp_min(0) ** 2
    return 0.2 * envelope * torch.randn(shape, generator=generator)


def moved(module):
    """With its parameters away from their start, as after training."""
    generator = torch.Generator().manual_seed(1)
    for parameter in module.parameters():
        parameter.data = 0.05 * torch.randn(parameter.shape, generator=generator)
    return module


def close(actual, expected, tolerance=1e-4, scale=None):
    """Within `tolerance` of `scale`, which by default is the largest expected value."""
    actual, expected = (torch.as_tensor(values).detach().cpu().double() for values in (actual, expected))
    if scale is None:
        scale = float(expected.abs().max()) if expected.numel() else 0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * scale + 1e-12)


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def python(*arguments, env=None):
    """Runs a fresh interpreter, and returns what it printed."""
    environment = {**os.environ, "OMP_NUM_THREADS": "1", **(env or {})}
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=HANG_SECONDS, env=environment, cwd=ROOT)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result.stdout


def blank(frontend):
    """The same front-end, built anew: nothing is learned or fitted."""
    return torchcep.from_config(describe(frontend)).train(frontend.training)


def _fitted(frontend):
    return frontend.fit([babble(4, 8000, seed=9)])


_NOISE = np.linspace(0.001, 0.01, 23)
_HTK = {"TARGETKIND": "MFCC_E_D_A", "TARGETRATE": 1e5}

STREAMING = {
    "Fbank": lambda: torchcep.Fbank(),
    "MFCC": lambda: torchcep.MFCC(center=True, remove_dc=True, lifter=22, deltas=2),
    "RootCepstrum": lambda: moved(torchcep.RootCepstrum(learn_gamma=True, per_band=True, learn_edges=True)),
    "Box-Cox": lambda: moved(torchcep.RootCepstrum(box_cox=True, learn_gamma=True, n_fft=400, hop_length=450)),
    "DCC": lambda: torchcep.DCC(static=True),
    "CepstralTimeMatrix": lambda: torchcep.CepstralTimeMatrix(),
    "DecorrelatedCepstrum": lambda: torchcep.DecorrelatedCepstrum(normalize=stages.Normalize(window=7)),
    "PNCC": lambda: moved(torchcep.PNCC(learn_edges=True)),
    "PCEN": lambda: moved(torchcep.PCEN(learn=True)),
    "sliding DSCC": lambda: torchcep.FrontEnd(stages.Difference(3), stages.Gaussianize(window=9), stages.DCT()),
    "stored DSCC": lambda: _fitted(torchcep.DSCC(gaussianize="stored", static=True)),
    "stored statistics": lambda: _fitted(torchcep.MFCC(lifter="statistical", normalize="stored_mean_var")),
    "known noise": lambda: torchcep.CepstralTimeMatrix(subtraction=stages.ModulationSubtraction(noise=_NOISE)),
    "sliding gain": lambda: torchcep.FrontEnd(
        stages.SpectralSubtraction(noise=_NOISE), stages.NormalizeGain(window=11), stages.Root(0.3), n_mels=23
    ),
    "stacked": lambda: moved(
        compat.kaldi.Fbank(
            learn_edges=True,
            learn_gamma=True,
            stages=[stages.Stack(4, 3), stages.FixedNormalize(-5.0, 2.0), stages.Deltas()],
        )
    ),
    "conventions": lambda: torchcep.FrontEnd(
        stages.Decibels(epsilon=1e-4),
        stages.Stack(3, padding="zeros", order="by_channel"),
        n_mels=20,
        filterbank="slaney",
        power=1.0,
        conventions={"framing": "same", "preemphasis_over": "signal", "spectrum_epsilon": 1e-6, "input_scale": 3.0},
    ),
    "Spectrogram": lambda: torchcep.Spectrogram(stages.Root(0.3), win_length=100, n_fft=105, hop_length=160),
    "resampled": lambda: torchcep.MFCC(
        input_rate=24000, center=True, conventions={"preemphasis_over": "reflected_signal"}
    ),
    "HiFi-GAN": lambda: compat.hifigan.LogMel(n_fft=400, win_length=400, hop_length=100, n_mels=20),
    "robust_v3_streaming": lambda: torchcep.from_config("robust_v3_streaming").eval(),
    "Kaldi": lambda: compat.kaldi.MFCC(snip_edges=False, use_energy=True, energy_floor=0.0),
}
WHOLE_UTTERANCE = {
    "normalised MFCC": lambda: torchcep.MFCC(deltas=1, normalize="mean_var"),
    "DSCC": lambda: moved(torchcep.DSCC(static=True, learn_edges=True)),
    "pooled DSCC": lambda: torchcep.DSCC(gaussianize="pooled"),
    "subtracted matrix": lambda: torchcep.CepstralTimeMatrix(subtraction=stages.ModulationSubtraction()),
    "PNCC with DSCC": lambda: torchcep.from_config("pncc_dscc"),
    "roots with DSCC": lambda: moved(torchcep.from_config("root_dscc")),
    "robust": lambda: torchcep.from_config("robust"),
    "robust_v3": lambda: torchcep.from_config("robust_v3").eval(),
    "gain": lambda: torchcep.FrontEnd(stages.SpectralSubtraction(), stages.NormalizeGain(per_band=True), stages.Root()),
    "Whisper": lambda: compat.whisper.LogMel(),
    "torchaudio": lambda: compat.torchaudio.MFCC(melkwargs={"n_mels": 40, "center": False, "hop_length": 160}),
    "librosa": lambda: compat.librosa.MFCC(sr=16000, n_fft=512, hop_length=160, n_mels=40),
    "NeMo's stages": lambda: torchcep.FrontEnd(
        stages.Log(epsilon=2**-24), stages.Stack(2, 2), stages.Normalize(correction=1, std_epsilon=1e-5)
    ),
    "HTK": lambda: compat.htk.HCopy(_HTK),
}
FRONTENDS = {**STREAMING, **WHOLE_UTTERANCE}


def from_extractor(name, extras=None, **settings):
    import transformers

    return compat.transformers.from_extractor(
        getattr(transformers, f"{name}FeatureExtractor")(**settings), **(extras or {})
    )


# Layers with another tool's layout. Each takes LayerOptions.
OWN_LAYOUTS = {
    "NeMo": lambda **extras: compat.nemo.AudioToMelSpectrogramPreprocessor(**extras).eval(),
    "SpeechBrain": lambda **extras: compat.speechbrain.MFCC(**extras),
    "Whisper's extractor": lambda **extras: from_extractor("Whisper", extras, chunk_length=1),
    "Parakeet": lambda **extras: from_extractor("Parakeet", extras),
    "SeamlessM4T": lambda **extras: from_extractor("SeamlessM4T", extras),
    "AST": lambda **extras: from_extractor("AST", extras, max_length=30, num_mel_bins=64),
    "Speech2Text": lambda **extras: from_extractor("Speech2Text", extras),
    "CLAP": lambda **extras: from_extractor("Clap", extras, max_length_s=1),
    "Gemma 3n": lambda **extras: from_extractor("Gemma3nAudio", extras),
    "Gemma 4": lambda **extras: from_extractor("Gemma4Audio", extras, feature_size=64),
    "Granite": lambda **extras: from_extractor("GraniteSpeech", extras),
    "LASR": lambda **extras: from_extractor("Lasr", extras, feature_size=64),
    "Phi-4": lambda **extras: from_extractor("Phi4Multimodal", extras),
}


def features_of(result):
    """NeMo's layers return the lengths too."""
    return result[0] if isinstance(result, tuple) else result


every_frontend = pytest.mark.parametrize("make", FRONTENDS.values(), ids=FRONTENDS)
every_instruction_set = pytest.mark.parametrize("kernel", native.INSTRUCTION_SETS)
