"""What `info --check` prints: agreement with the reference, and times beside torchaudio's, on this machine's device."""

import copy
import statistics
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..core.loading import from_config
from ..frontends import MFCC
from ..ops.dispatch.backends import candidates, use_backend

_CONFIGS = ("mfcc", "words", "cepstral_time", "dscc", "pcen", "pncc", "robust", "robust_v2")
_TOLERANCE = 1e-3
_CLIPS, _SAMPLES, _ROUNDS, _LEAST_SECONDS = 32, 160_000, 5, 0.02


def _frontends() -> dict[str, nn.Module]:
    return {"MFCC(n_mels=40)": MFCC(n_mels=40), **{name: from_config(name).eval() for name in _CONFIGS}}


def _noise(clips: int, samples: int) -> Tensor:
    """Its level rises and falls as that of syllables does."""
    envelope = 0.02 + (torch.arange(samples) / 500).sin().clamp_min(0) ** 2
    return 0.2 * envelope * torch.randn(clips, samples, generator=torch.Generator().manual_seed(0))


def _print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(row)} |", flush=True)


def _results(frontend: nn.Module, audio: Tensor, backend: Any) -> list[Tensor]:
    audio = audio.clone().requires_grad_()
    with use_backend(backend):
        features = frontend(audio, [audio.shape[1], audio.shape[1] // 2])
        grad = torch.arange(features.numel()).view(features.shape).cos().to(features)
        return [features.detach(), *torch.autograd.grad(features, [audio, *frontend.parameters()], grad)]


def _agreement(frontend: nn.Module, device: torch.device, backend: Any) -> str:
    audio = _noise(2, 4000)
    try:
        with warnings.catch_warnings():
            # A warning means that some kernel was passed over.
            warnings.filterwarnings("error", "torchcep", RuntimeWarning)
            found = _results(copy.deepcopy(frontend).to(device), audio.to(device), backend)
    except (RuntimeError, RuntimeWarning) as error:
        return f"FAILED: {' '.join(str(error).split())[:300]}"
    expected = _results(copy.deepcopy(frontend).double(), audio.double(), "reference")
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
    except RuntimeError:
        return "FAILED"
    return f"{forward:.3g} / {both:.3g}"


def _torchaudio_times(audio: Tensor) -> str:
    try:
        from torchaudio.transforms import MFCC as TheirMFCC
    except (ImportError, OSError, RuntimeError):
        return "is not installed, or does not load"
    mel = {"n_fft": 512, "win_length": 400, "hop_length": 160, "n_mels": 40, "center": False}
    return _times(TheirMFCC(16000, 13, log_mels=True, melkwargs=mel).to(audio.device), audio, "auto")


def report_on_device() -> bool:
    """Whether everything agreed."""
    device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
    backends = [each.name for each in candidates(device) if each.why_unavailable(device) is None] or ["reference"]
    frontends = _frontends()
    print(f"\nOn {device}, the largest error of features / gradients against float64, over the largest value:\n")
    rows = [[name, *(_agreement(each, device, backend) for backend in backends)] for name, each in frontends.items()]
    _print_table(["Front-end", *backends], rows)
    audio, lengths = _noise(_CLIPS, _SAMPLES).to(device), torch.full((_CLIPS,), _SAMPLES, device=device)
    print(f"\nMilliseconds for {_CLIPS} clips of {_SAMPLES / 16000:g} s, forward / with backward to the waveform:\n")
    layers = {name: partial(each.to(device), lengths=lengths) for name, each in frontends.items()}
    _print_table(
        ["Front-end", *backends],
        ([name, *(_times(layer, audio, backend) for backend in backends)] for name, layer in layers.items()),
    )
    print(f"\ntorchaudio's MFCC: {_torchaudio_times(audio)}")
    return not any("FAILED" in cell for row in rows for cell in row)
