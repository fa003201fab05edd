"""Counts what the GPU back ends would do, with no GPU: launches, bytes, instructions and registers.

Run it from the top of the checkout, as `python -m benchmarks.gpu_counts`. It uses the tests' simulator.
"""

import argparse
import itertools
import json
import tempfile
from pathlib import Path

import torch

import torchcep
from tests import cases
from tests.gpu.counting import TorchOperations, count_passes, without_running
from tests.gpu.stand_in import StandIn
from torchcep.ops.kernels.cuda.source import TILINGS

CONFIGS = ("mfcc", "words", "cepstral_time", "dscc", "pcen", "pncc", "robust", "robust_v2")
BACKENDS = ("cuda", "triton")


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


def print_traffic(gpu):
    """On one clip of 10 s. Our kernels are simulated; torch's operations read and write each tensor once."""
    import torchaudio

    mel = {"n_fft": 512, "win_length": 400, "hop_length": 160, "n_mels": 40, "center": False}
    theirs, ours, audio = (
        torchaudio.transforms.MFCC(16000, 13, melkwargs=mel),
        torchcep.MFCC(n_mels=40),
        torch.randn(1, 160_000),
    )

    def row(name, layer, backend):
        with torchcep.use_backend(backend):
            layer(audio[:, :1000])
            gpu.launches.clear()
            with TorchOperations() as seen:
                frames = layer(audio).shape[-1]
        moved = seen.bytes + sum(launch.moved_bytes for launch in gpu.launches)
        instructions = sum(launch.warp_instructions for launch in gpu.launches)
        per_frame = (f"{count / frames:,.0f}" if count else "" for count in (moved, instructions))
        return name, len(seen.names) + len(gpu.launches), *per_frame

    rows = row("torchaudio", theirs, "auto"), *(row(f"`{backend}`", ours, backend) for backend in BACKENDS)
    print_table(["MFCC, forward", "Launches", "Bytes a frame", "Our instructions a frame"], rows)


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
    with tempfile.TemporaryDirectory() as folder:
        if arguments.resources_of:
            print(json.dumps(compile_everything(StandIn(Path(folder), arguments.resources_of))))
        else:
            stand_in = StandIn(Path(folder), 80)
            print_launches(stand_in)
            print_traffic(stand_in)
