"""Real times on a GPU: beside other libraries, and beside our own reference. It needs only torch and torchaudio.

Each cell is milliseconds by the wall clock / by CUDA's events / for the host to queue the call. Inputs take turns,
since one would stay in the cache. `--device cpu` only shows that the script runs.
"""

import argparse
import contextlib
import importlib
import itertools
import statistics
import time
from unittest import mock

import torch
import torchaudio
from timing import hardware

import torchcep
from torchcep import compat

RATE = 16000
WHISPER_MEL = {"sample_rate": RATE, "n_fft": 400, "hop_length": 160, "n_mels": 80}
MFCC_MEL = {"n_fft": 512, "win_length": 400, "hop_length": 160, "n_mels": 40}
CONFIGS = ("mfcc", "words", "dscc", "pcen", "pncc", "robust_v3", "robust_v3_streaming")
# Clips, and the seconds of each.
SHAPES = (1, 10), (32, 10), (32, 30)
INPUTS_IN_TURN, LEAST_SECONDS = 4, 0.02


def time_calls(call, repeats):
    """Seconds a call: by the wall clock, by events, and until it is queued."""
    events = [torch.cuda.Event(enable_timing=True) for _ in range(2 * (options.device == "cuda"))]
    getattr(torch, options.device).synchronize()
    started = time.perf_counter()
    if events:
        events[0].record()
    for _ in range(repeats):
        call()
    queued = time.perf_counter()
    if events:
        events[1].record()
        events[1].synchronize()
    wall = time.perf_counter() - started
    on_device = events[0].elapsed_time(events[1]) / 1000 if events else wall
    return wall / repeats, on_device / repeats, (queued - started) / repeats


def race(calls):
    """The medians of `time_calls` for each (context, call), in turn; or the error of a contender that fails."""
    repeats, rounds, results = {}, {name: [] for name in calls}, {}
    for name, (context, call) in calls.items():
        try:
            with context():
                time_calls(call, 3)
                repeats[name] = max(round(LEAST_SECONDS / time_calls(call, 1)[0]), INPUTS_IN_TURN)
        except Exception as error:
            results[name] = error
    for _, name in itertools.product(range(options.rounds), repeats):
        context, call = calls[name]
        with context():
            rounds[name].append(time_calls(call, repeats[name]))
    return results | {name: [*map(statistics.median, zip(*rounds[name], strict=True))] for name in repeats}


def step_of(layer, inputs, with_backward):
    turns, parameters = itertools.cycle(inputs), list(layer.parameters())

    def step():
        audio = next(turns)
        with torch.set_grad_enabled(with_backward):
            features = layer(audio)
        if with_backward:
            torch.autograd.grad(features, [audio, *parameters], features.detach())

    return step


def print_race(title, contenders, shapes):
    """`contenders` are (context, layer) by name. Each ratio is of wall times, over the first contender's."""
    print(f"\n| {title} | {' | '.join(contenders)} |\n|{' --- |' * (1 + len(contenders))}")
    for (clips, seconds), with_backward in itertools.product(shapes, (False, True)):
        shape = (clips, seconds * RATE) if options.device == "cuda" else (min(clips, 2), RATE)
        inputs = [torch.randn(shape, device=options.device, requires_grad=with_backward) for _ in range(INPUTS_IN_TURN)]
        # Each shape is compiled by itself, which is the compiler's best case.
        torch.compiler.reset()
        found = race(
            {name: (context, step_of(layer, inputs, with_backward)) for name, (context, layer) in contenders.items()}
        )
        ours, cells = found[next(iter(contenders))], []
        if isinstance(ours, Exception):
            raise ours
        for times in map(found.get, contenders):
            if isinstance(times, Exception):
                cells.append(f"fails: {' '.join(str(times).split())[:60]}")
            else:
                cells.append(f"{' / '.join(f'{1000 * each:.3g}' for each in times)} ({times[0] / ours[0]:.1f}x)")
        row = f"{shape[0]} x {shape[1] // RATE} s, {'with backward' if with_backward else 'forward'}"
        print(f"| {row} | {' | '.join(cells)} |", flush=True)


class WhisperLogs(torch.nn.Module):
    """Whisper's steps after a library's mel spectrogram."""

    def __init__(self, mel):
        super().__init__()
        self.mel = mel

    def forward(self, audio):
        logs = self.mel(audio)[..., :-1].clamp_min(1e-10).log10()
        return (torch.maximum(logs, logs.amax((-2, -1), keepdim=True) - 8) + 4) / 4


def race_libraries(title, ours, make):
    """`make` builds the same work from a module with torchaudio's names."""
    layers, probe = {"torchcep": ours.to(options.device)}, 0.1 * torch.randn(2, RATE, device=options.device)
    for library in ("torchaudio.transforms", "specux.transforms", "flashmel"):
        try:
            layer = make(importlib.import_module(library)).to(options.device)
            torch.testing.assert_close(layer(probe), ours(probe), rtol=0, atol=1e-2)
            layers[library.partition(".")[0]] = layer
        except Exception as error:
            print(f"\n{library} is left out of {title}: {' '.join(str(error).split())[:150]}")
    if options.compile:
        layers["torchaudio, compiled"] = torch.compile(make(torchaudio.transforms).to(options.device))
    print_race(title, {name: (contextlib.nullcontext, layer) for name, layer in layers.items()}, SHAPES)


def race_back_ends(name):
    """Shows whether the Triton kernels pay: in a whole call, in training mode."""
    contexts = {"auto": contextlib.nullcontext}
    if options.device == "cuda":
        contexts |= {"triton": lambda: torchcep.use_backend("triton"), "cuda without Triton": stages_as_pytorch}
    contexts["reference"] = lambda: torchcep.use_backend("reference")
    # A front-end keeps its choice of kernels, so each contender has its own.
    contenders = {key: (context, torchcep.from_config(name).to(options.device)) for key, context in contexts.items()}
    if options.compile:
        contenders["reference, compiled"] = contexts["reference"], torch.compile(contenders["reference"][1])
    print_race(name, contenders, SHAPES[1:2])


def stages_as_pytorch():
    """The fused operation stays on the CUDA kernel, and all other work takes the reference."""
    from torchcep.ops.dispatch import backends

    return mock.patch.multiple(backends, TRITON=backends.REFERENCE, _chosen={})


def print_ceilings():
    size, side = (2**28, 8192) if options.device == "cuda" else (2**20, 256)
    source, target = (torch.ones(size, device=options.device) for _ in range(2))
    matrix, one = torch.randn(side, side, device=options.device), torch.ones(1, device=options.device)
    calls = {"copy": lambda: target.copy_(source), "product": lambda: matrix @ matrix, "launch": one.zero_}
    wall = {
        name: times[0]
        for name, times in race({name: (contextlib.nullcontext, call) for name, call in calls.items()}).items()
    }
    print(
        f"{hardware(options.device)}. Measured ceilings: {2 * source.nbytes / wall['copy'] / 1e9:,.0f} GB/s in a copy, "
        f"{2 * side**3 / wall['product'] / 1e12:.3g} TFLOP/s in a float32 product, "
        f"{1e6 * wall['launch']:.1f} µs a launch."
    )
    least = 32 * 30 * (RATE + 80 * 100) * 4 / (2 * source.nbytes) * wall["copy"]
    print(f"At that rate, reading 32 clips of 30 s and writing 80 bands takes {1000 * least:.3g} ms.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["whisper", "MFCC", *CONFIGS], help="whisper, MFCC, or configs")
    parser.add_argument("--device", choices=("cuda", "cpu"), default="cuda")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--no-compile", dest="compile", action="store_false", help="leave out the slowest to start")
    options = parser.parse_args()
    if options.device == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no GPU")
    print_ceilings()
    slaney = {**WHISPER_MEL, "norm": "slaney", "mel_scale": "slaney"}
    mfcc = {"sample_rate": RATE, "n_mfcc": 13, "melkwargs": MFCC_MEL}
    for table in options.tables:
        if table == "whisper":
            race_libraries(
                "Whisper's log-mel",
                compat.whisper.LogMel(),
                lambda library: WhisperLogs(library.MelSpectrogram(**slaney)),
            )
        elif table == "MFCC":
            race_libraries("MFCC", compat.torchaudio.MFCC(**mfcc), lambda library: library.MFCC(**mfcc))
        else:
            race_back_ends(table)
