"""One clip of 1 s, where Python's share of a call shows. against.py can race it."""

from functools import partial

import torch
from timing import medians

import torchcep
from torchcep import compat

CONFIGS = ("mfcc", "words", "robust", "pncc_dscc", "robust_v3")


def streamed(frontend, chunks):
    stream = frontend.stream()
    return [*map(stream.push, chunks), stream.flush()]


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    clip, with_energy = 0.1 * torch.randn(1, 16000), compat.kaldi.MFCC(use_energy=True)
    layers = {
        "Bare MFCC": torchcep.MFCC(n_mels=40),
        "With a lifter": torchcep.MFCC(n_mels=40, lifter=22),
        **{f"`{name}`": torchcep.from_config(name).eval() for name in CONFIGS},
        "Whisper's log-mel": compat.whisper.LogMel(),
        "Kaldi's MFCC": with_energy,
    }
    calls = {name: partial(layer, clip) for name, layer in layers.items()}
    calls["Bare MFCC, with lengths"] = partial(layers["Bare MFCC"], clip, torch.tensor([15000]))
    calls["Bare MFCC, streamed in 10 chunks"] = partial(streamed, layers["Bare MFCC"], clip.split(1600, 1))
    calls["Kaldi's MFCC, streamed in 10 chunks"] = partial(streamed, with_energy, clip.split(1600, 1))
    print("| One clip of 1 s | Microseconds |\n| --- | --- |")
    for name, seconds in medians(calls, 9).items():
        print(f"| {name} | {1e6 * seconds:.1f} |")
