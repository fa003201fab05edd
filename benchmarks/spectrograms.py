"""Resampling, spectrograms and their losses, beside torchaudio, torch, auraloss and specux, on one thread.

Run it with ``MALLOC_MMAP_MAX_=0 MALLOC_TRIM_THRESHOLD_=4000000000``, so that glibc keeps its memory. Otherwise most of
torchaudio's time on a batch goes on fresh pages.
"""

import argparse
import copy
import json
import warnings
from functools import partial
from pathlib import Path

import auraloss
import peers
import torch
from timing import hardware, medians
from torch import nn
from torchaudio import transforms

import torchcep
from torchcep import compat

WINDOW = torch.hann_window(512)


def noise(rate, clips=32):
    return 0.1 * torch.randn(clips, 10 * rate)


def log_mel(*first):
    return nn.Sequential(
        *first, transforms.MelSpectrogram(**peers.FRAMING | {"n_mels": 80}), transforms.AmplitudeToDB()
    )


def swapped(theirs, audio):
    ours = compat.replace_torchaudio(copy.deepcopy(theirs))
    expected = theirs(audio[:1])
    peers.assert_agree("torchaudio", expected, ours(audio[:1]), 1e-4 * float(expected.abs().max()))
    return {"ours": partial(ours, audio), "theirs": partial(theirs, audio)}


def races(specux):
    """Each one's name, and its contenders."""
    yield "Log mel, one clip", swapped(log_mel(), noise(16000, 1))
    yield "Log mel", swapped(log_mel(), noise(16000))
    for rate in (48000, 44100):
        audio, resample = noise(rate), transforms.Resample(rate, 16000)
        yield f"`Resample` from {rate / 1000:g} kHz", swapped(resample, audio)
        yield f"The same, then log mel, from {rate / 1000:g} kHz", swapped(log_mel(resample), audio)
    chain = partial(log_mel(resample), audio)
    yield (
        "`Fbank(input_rate=44100)`, against that",
        {"ours": partial(torchcep.Fbank(input_rate=44100), audio), "theirs": chain},
    )
    yield "Mel with `n_fft=1764`", swapped(transforms.MelSpectrogram(44100, 1764, hop_length=441), audio)

    audio, framing = noise(16000), {"n_fft": 512, "hop_length": 160}
    spectrum = torch.stft(audio, **framing, window=WINDOW, return_complex=True)
    power = swapped(transforms.Spectrogram(**framing), audio)
    yield (
        "`Spectrogram`",
        power | ({"specux": partial(specux.stft, audio, **framing, output="power")} if specux else {}),
    )
    for name, given, options in (("stft", audio, {"return_complex": True}), ("istft", spectrum, {})):
        calls = {
            key: partial(getattr(library, name), given, **framing, window=WINDOW, **options)
            for key, library in (("ours", torchcep), ("theirs", torch))
        }
        peers.assert_agree("torch", calls["theirs"](), calls["ours"](), 1e-4)
        yield f"`{name}`", calls | ({"specux": partial(getattr(specux, name), given, **framing)} if specux else {})

    def with_gradient(loss):
        return lambda: torch.autograd.grad(loss(estimate, audio[:, None]), estimate)

    estimate, theirs = noise(16000)[:, None].requires_grad_(), auraloss.freq.MultiResolutionSTFTLoss()
    yield "`STFTLoss`, with backward", {"ours": with_gradient(torchcep.STFTLoss()), "theirs": with_gradient(theirs)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", default="", help="the rows whose names hold this")
    parser.add_argument("--json", type=Path, help="also write the milliseconds there, for docs/draw_readme.py")
    arguments, results = parser.parse_args(), {}
    warnings.filterwarnings("ignore", module="torch")
    peers.set_threads(1)
    specux = None
    if peers.installed("specux"):
        import specux
    print(
        f"{hardware('cpu')}\n\n| Work | ms | Their ms | Times as fast | Times specux |\n| --- | --- | --- | --- | --- |"
    )
    for name, contenders in races(specux):
        if arguments.only in name:
            times = results[name] = {key: 1000 * each for key, each in medians(contenders, arguments.rounds).items()}
            ours, lead = times["ours"], f"{times['specux'] / times['ours']:.1f}" if "specux" in times else ""
            print(
                f"| {name} | {ours:.3g} | {times['theirs']:.4g} | {times['theirs'] / ours:.1f} | {lead} |", flush=True
            )
    if arguments.json:
        arguments.json.write_text(json.dumps(results))
