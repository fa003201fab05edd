"""Counts what the GPU back ends would do, with no GPU, and sets the host's time beside it.

It prints the tables in benchmarks/README.md, and uses the tests' simulator.
"""

import argparse
import itertools
import json
import sys
import tempfile
from pathlib import Path

import torch

import torchcep

# It may be run as a script or as a module. gpu_host makes the tests importable.
sys.path.append(str(Path(__file__).resolve().parent))
import gpu_host

from tests import cases
from tests.gpu.counting import TorchOperations, count_passes, without_running
from tests.gpu.stand_in import StandIn
from torchcep.ops.kernels.cuda.source import TILINGS

CONFIGS = ("mfcc", "words", "cepstral_time", "dscc", "pcen", "pncc", "robust_v2", "robust_v3", "robust_v3_streaming")
BACKENDS = ("cuda", "triton")
# By its data sheet, an H100 SXM has 528 schedulers at up to 1.98 GHz, and moves 3,350 GB a second.
INSTRUCTIONS_A_SECOND, BYTES_A_SECOND = 528 * 1.98e9, 3350e9
BATCH_FRAMES = 32 * 998


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def print_launches(gpu):
    def counts(frontend, backend):
        with torchcep.use_backend(backend):
            inference, _, backward = count_passes(gpu, frontend, 32, 160_000)
        return f"{len(inference)} / {len(backward)}"

    frontends = {"MFCC()": torchcep.MFCC(), **{name: torchcep.from_config(name) for name in CONFIGS}}
    rows = ([f"`{name}`", *(counts(each, backend) for backend in BACKENDS)] for name, each in frontends.items())
    print_table(["Launches, forward / backward", *BACKENDS], rows)


def per_frame(gpu, frontend, has_backward, samples):
    """Bytes and instructions. Our kernels are simulated; torch's operations read and write each tensor once."""

    def call(audio):
        features = frontend(audio.requires_grad_(has_backward))
        if has_backward:
            torch.autograd.grad(features, [audio, *frontend.parameters()], features.detach())
        return features.shape[-1]

    with torch.set_grad_enabled(has_backward):
        call(torch.randn(1, 1000))
        gpu.launches.clear()
        audio = torch.randn(1, samples)
        with TorchOperations() as seen:
            frames = call(audio)
    moved = seen.bytes + sum(launch.moved_bytes for launch in gpu.launches)
    return moved / frames, sum(launch.warp_instructions for launch in gpu.launches) / frames


def print_estimates(gpu):
    import torchaudio

    mel = {"n_fft": 512, "win_length": 400, "hop_length": 160, "n_mels": 40, "center": False}
    frontends = {
        "torchaudio's MFCC": torchaudio.transforms.MFCC(16000, 13, melkwargs=mel),
        **gpu_host.timed_frontends(),
    }
    counts = {
        (name, kind): per_frame(gpu, frontend, kind != "forward", 160_000)
        for name, frontend in frontends.items()
        for kind in ("forward", "with backward")
    }
    rows = []
    for key, host in gpu_host.host_seconds(gpu, frontends).items():
        moved, instructions = counts[key]
        kernels = BATCH_FRAMES * max(moved / BYTES_A_SECOND, instructions / INSTRUCTIONS_A_SECOND)
        figures = moved, instructions, 1e6 * kernels, 1e6 * host, 1e6 * max(kernels, host)
        rows.append([", ".join(key), *(f"{figure:,.0f}" if figure else "" for figure in figures)])
    print_table(
        ["32 clips of 10 s", "Bytes a frame", "Instructions a frame", "Kernels, µs", "Host, µs", "Estimate, µs"], rows
    )


def compile_everything(gpu):
    """Between them these take every branch that is chosen at compile time."""
    options = {"box_cox": True, "remove_dc": True, "center": True, "learn_edges": True, "learn_gamma": True}
    fused = [
        (torchcep.RootCepstrum(**options), torch.bfloat16, True),
        (torchcep.RootCepstrum(power=1.5, conventions={"preemphasis_over": "signal"}), torch.float32, False),
        (torchcep.compat.kaldi.Fbank(snip_edges=False), torch.float16, True),
        (torchcep.compat.librosa.MelSpectrogram(), torch.float32, False),
    ]
    sized = [(torchcep.RootCepstrum(n_fft=size, win_length=size, **options), torch.float32, True) for size in TILINGS]
    others = [make() for make in cases.FRONTENDS.values()]
    others.append(torchcep.Fbank(n_mels=128, n_fft=2048, learn_edges=True, degrade=True))
    others.append(torchcep.Fbank(n_mels=128, n_fft=2048, power=1.0, degrade=True))
    with without_running(gpu):
        for backend, (frontend, dtype, has_lengths) in [
            *itertools.product(BACKENDS, fused),
            *(("cuda", each) for each in sized),
        ]:
            if frontend.matrix is not None:
                frontend.matrix.requires_grad_()
            cases.results(frontend, torch.zeros(2, 4000, dtype=dtype), [4000, 3000] if has_lengths else None, backend)
        for frontend in others:
            cases.results(frontend, torch.zeros(2, 4000), None, "auto")
        for make in cases.STAGES.values():
            (stage := make()).bind(5)
            cases.results(stage, torch.zeros(1, 5, 9), None, "triton")
    return [
        {"kernel": name, "registers": registers, "spilled_bytes": spilled, "flaws": module.flaws()}
        for module in gpu.modules
        for name, (registers, spilled) in module.resources().items()
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resources-of", type=int, metavar="ARCHITECTURE", help="one architecture's builds, as JSON")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        if arguments.resources_of:
            print(json.dumps(compile_everything(StandIn(Path(folder), arguments.resources_of))))
        else:
            stand_in = StandIn(Path(folder), 90)
            print_launches(stand_in)
            print_estimates(stand_in)
