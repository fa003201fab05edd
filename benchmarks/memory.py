"""Peak memory for one hour of audio, beyond the input, the output and their gradients. Needs Linux with glibc."""

import ctypes
import re
from pathlib import Path

import torch

import torchcep


def megabytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def beyond(work):
    """`work` returns the tensors that it is entitled to."""
    # Freed memory that is still resident would hide new use.
    ctypes.CDLL(None).malloc_trim(0)
    # Writing 5 resets the peak.
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    tensors = work()
    return megabytes("VmHWM") - before - sum(tensor.nbytes for tensor in tensors) / 1e6


def both_ways(frontend, audio):
    features = frontend(audio)
    grad = torch.ones_like(features)
    return features, grad, *torch.autograd.grad(features, [audio, *frontend.parameters()], grad)


def forward(frontend, audio):
    with torch.no_grad():
        return [frontend(audio)]


if __name__ == "__main__":
    hour = torch.randn(3600 * 16000)
    configs = ("mfcc", "words", "dscc", "pncc", "robust", "robust_v3", "robust_v3_streaming")
    frontends = {"Bare MFCC": torchcep.MFCC(n_mels=40), **{f"`{name}`": torchcep.from_config(name) for name in configs}}
    print("| MB for an hour | Forward | Forward and backward |\n| --- | --- | --- |")
    for name, frontend in frontends.items():
        both_ways(frontend.eval(), hour[:16000].clone().requires_grad_())
        one_way = beyond(lambda layer=frontend: forward(layer, hour))
        two_ways = beyond(lambda layer=frontend: both_ways(layer, hour.detach().requires_grad_()))
        print(f"| {name} | {one_way:.0f} | {two_ways:.0f} |")
