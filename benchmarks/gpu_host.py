"""The host's time for a call on a GPU, with no GPU. gpu_counts.py uses it, and against.py can race it.

The tests' stand-in for the driver accepts each launch and does nothing. The clip is so short that torch's own few
operations cost about as much as launching them would.
"""

import copy
import ctypes
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import torch
from timing import medians

import torchcep

# After the checkout that against.py names, and before spafe, which installs a package called `tests`.
sys.path.insert(1, str(Path(__file__).resolve().parents[1]))
from tests.gpu.counting import without_running
from tests.gpu.stand_in import StandIn

CONFIGS = ("mfcc", "words", "robust_v3", "robust_v3_streaming")


def stop_watching(gpu):
    """Takes out all that the stand-in does at a launch."""
    succeeds = ctypes.cast(gpu.library.cuModuleUnload, ctypes.c_void_p)
    ctypes.c_void_p.in_dll(gpu.library, "on_launch").value = succeeds.value
    del torch.Tensor.data_ptr
    torch.use_deterministic_algorithms(False)


def passes(frontend):
    """Backward goes to the waveform and to every parameter."""
    audio = torch.zeros(1, 800)
    # Another library's layer takes no lengths.
    lengths = [torch.tensor([700])] * isinstance(frontend, torchcep.BaseFrontEnd)
    leaf, grad = audio.clone().requires_grad_(), torch.ones_like(frontend(audio))
    leaves, frozen = [leaf, *frontend.parameters()], copy.deepcopy(frontend).requires_grad_(False)
    return {
        "forward": partial(frozen, audio, *lengths),
        "with backward": lambda: torch.autograd.grad(frontend(leaf, *lengths), leaves, grad),
    }


class Idle(torch.autograd.Function):
    """Only allocates, and so shows what torch itself costs."""

    @staticmethod
    def forward(ctx, audio):
        ctx.save_for_backward(audio)
        return audio.new_empty(1)

    @staticmethod
    def backward(ctx, grad):
        return torch.empty_like(*ctx.saved_tensors)


class IdleLayer(torch.nn.Module):
    forward = Idle.apply


def timed_frontends():
    return {"MFCC()": torchcep.MFCC(), **{name: torchcep.from_config(name) for name in CONFIGS}}


def host_seconds(gpu, frontends, rounds=25):
    """By each front-end's name and its pass. Afterwards the stand-in runs nothing."""
    stop_watching(gpu)
    # Lengths on a GPU cannot be read.
    with without_running(gpu), mock.patch("torchcep.stages.inputs._can_read", lambda lengths: False):
        calls = {(name, kind): call for name, each in frontends.items() for kind, call in passes(each).items()}
        return medians(calls, rounds)


if __name__ == "__main__":
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        print("| The host | Microseconds |\n| --- | --- |")
        layers = {**timed_frontends(), "A layer that does nothing": IdleLayer()}
        for (name, kind), seconds in host_seconds(StandIn(Path(folder), 80), layers).items():
            print(f"| {name}, {kind} | {1e6 * seconds:.1f} |")
