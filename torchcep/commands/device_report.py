"""What `info --check` prints: agreement with the reference, and times beside torchaudio's, on this machine's device."""

import copy
import statistics
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .._files.configs import shipped_configs
from ..core.base import BaseFrontEnd
from ..core.loading import from_config
from ..frontends import MFCC, Fbank, FrontEnd
from ..ops.dispatch.backends import candidates, use_backend
from ..stages import FixedNormalize, Log, Rescale
from ..stages.kinds import TrainingStage

_TOLERANCE = 1e-3
_TIMED_CONFIGS = ("mfcc", "words", "dscc", "pcen", "pncc", "robust_v3", "robust_v3_streaming")
_CLIPS, _SAMPLES, _ROUNDS, _LEAST_SECONDS = 32, 160_000, 5, 0.02
_EVERY_CONDITION = {"noise": 1, "babble": 1, "rooms": 1, "channels": 1, "band_limits": 1, "warp": 0.1}


def checked_frontends() -> dict[str, BaseFrontEnd]:
    """In training mode. Between them they reach every kernel, forward and backward."""
    # Entropic edges come from a training run's data, and need no kernel of their own.
    configs = {name: from_config(name) for name in shipped_configs() if not name.startswith("entropic")}
    return {
        **configs,
        "every condition": Fbank(n_mels=20, learn_edges=True, degrade=_EVERY_CONDITION),
        "other stages": FrontEnd(Log(), Rescale(0.5, 1.0), FixedNormalize(-2.0, 3.0), n_mels=20),
    }


def _noise(clips: int, samples: int) -> Tensor:
    """Its level rises and falls as that of syllables does."""
    envelope = 0.02 + (torch.arange(samples) / 500).sin().clamp_min(0) ** 2
    return 0.2 * envelope * torch.randn(clips, samples, generator=torch.Generator().manual_seed(0))


def _print_table(frontends: Mapping[str, Any], backends: Sequence[str], cell: Callable[[Any, str], str]) -> bool:
    """Prints each row as it comes. Returns whether no cell failed."""
    print(f"| Front-end | {' | '.join(backends)} |\n|{' --- |' * (1 + len(backends))}")
    has_failed = False
    for name, frontend in frontends.items():
        with warnings.catch_warnings():
            # A warning means that some kernel was passed over.
            warnings.filterwarnings("error", "torchcep", RuntimeWarning)
            cells = " | ".join(cell(frontend, backend) for backend in backends)
        print(f"| {name} | {cells} |", flush=True)
        has_failed |= "FAILED" in cells
    return not has_failed


def _results(frontend: nn.Module, audio: Tensor, backend: Any) -> list[Tensor]:
    """The features and every gradient, of a copy on the audio's device and in its type."""
    frontend, audio = copy.deepcopy(frontend).to(audio), audio.clone().requires_grad_()
    for stage in frontend.modules():
        if isinstance(stage, TrainingStage):
            # A CPU's generator gives every device the same draws.
            stage.generator = torch.Generator().manual_seed(0)
    with use_backend(backend):
        features = frontend(audio, [audio.shape[1], audio.shape[1] // 2])
        grad = torch.arange(features.numel()).view(features.shape).cos().to(features)
        return [features.detach(), *torch.autograd.grad(features, [audio, *frontend.parameters()], grad)]


def _failure(error: Exception) -> str:
    return f"FAILED: {' '.join(str(error).split())[:300]}"


def _agreement(frontend: BaseFrontEnd, device: torch.device, backend: Any) -> str:
    audio = _noise(2, 4000)
    try:
        found = _results(frontend, audio.to(device), backend)
    except Exception as error:  # The compilers and the driver raise many kinds.
        return _failure(error)
    # Degrade's draws depend on the type.
    expected = _results(frontend, audio.double() if frontend.degrade is None else audio, "reference")
    errors = torch.stack([(a.cpu() - b).abs().max() / b.abs().max() for a, b in zip(found, expected, strict=True)])
    return f"{errors[0]:.0e} / {errors[1:].max():.0e}{'' if errors.max() <= _TOLERANCE else ' FAILED'}"


def _milliseconds(call: Callable[[], object], device: torch.device) -> float:
    def timed(repeats: int) -> float:
        started = time.perf_counter()
        for _ in range(repeats):
            call()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        return (time.perf_counter() - started) / repeats

    # The first call compiles.
    timed(1)
    repeats = max(round(_LEAST_SECONDS / timed(1)), 1)
    return 1000 * statistics.median(timed(repeats) for _ in range(_ROUNDS))


def _times(layer: Callable[[Tensor], Tensor], audio: Tensor, backend: Any) -> str:
    leaf = audio.detach().requires_grad_()
    try:
        with use_backend(backend):
            forward = _milliseconds(torch.no_grad()(lambda: layer(audio)), audio.device)
            both = _milliseconds(lambda: layer(leaf).sum().backward(), audio.device)
    except Exception as error:
        return _failure(error)
    return f"{forward:.3g} / {both:.3g}"


def _torchaudio_times(audio: Tensor) -> str:
    try:
        from torchaudio.transforms import MFCC as TheirMFCC
    except (ImportError, OSError, RuntimeError):
        return "is not installed, or does not load"
    mel = {"n_fft": 512, "win_length": 400, "hop_length": 160, "n_mels": 40, "center": False}
    return _times(TheirMFCC(16000, 13, log_mels=True, melkwargs=mel).to(audio.device), audio, "auto")


def report_on_device() -> bool:
    """Whether the device has kernels, all agreed, and all could be timed."""
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    backends = [each.name for each in candidates(device) if each.why_unavailable(device) is None]
    if not backends:
        print(f"\nFAILED: no kernel can run on {device}.")
        return False
    print(f"\nOn {device}, the largest error of features / gradients against the reference, over the largest value:\n")
    have_agreed = _print_table(checked_frontends(), backends, lambda each, backend: _agreement(each, device, backend))
    audio, lengths = _noise(_CLIPS, _SAMPLES).to(device), torch.full((_CLIPS,), _SAMPLES, device=device)
    print(f"\nMilliseconds for {_CLIPS} clips of {_SAMPLES / 16000:g} s, forward / with backward to the waveform:\n")
    timed = {"MFCC(n_mels=40)": MFCC(n_mels=40), **{name: from_config(name) for name in _TIMED_CONFIGS}}
    layers = {name: partial(each.to(device), lengths=lengths) for name, each in timed.items()}
    were_timed = _print_table(layers, backends, lambda layer, backend: _times(layer, audio, backend))
    print(f"\ntorchaudio's MFCC: {_torchaudio_times(audio)}")
    return have_agreed and were_timed
