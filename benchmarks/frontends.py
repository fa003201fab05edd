"""Whole front-ends against bare MFCC, and streams against kaldi-native-fbank. Prints tables in docs/performance.md."""

import argparse
from functools import partial

import peers
import torch
from timing import hardware, medians

import torchcep
from torchcep import stages

CONFIGS = ("mfcc", "words", "dscc", "pncc", "robust", "robust_v2", "robust_v3")
STREAMING_CONFIGS = ("robust_v2_streaming", "robust_v3_streaming")
CHUNK, STREAMS = 160, 64


def inference(frontend, *inputs):
    return partial(torch.no_grad()(frontend), *inputs)


def with_gradient(frontend, audio, lengths, leaves):
    grad = torch.randn_like(frontend(audio, lengths))
    return lambda: torch.autograd.grad(frontend(audio, lengths), leaves, grad)


def on_threads(count, call):
    torch.set_num_threads(count)
    call()
    torch.set_num_threads(1)


def batches(bare, frontends, audio, rounds):
    lengths, leaf = torch.full((len(audio),), audio.shape[1]), audio.clone().requires_grad_()
    words, robust = frontends["words"], frontends["robust"]
    work = {
        "Bare MFCC": inference(bare, audio, lengths),
        **{f"`{name}`": inference(frontend, audio, lengths) for name, frontend in frontends.items()},
        "`words`, forward and backward": with_gradient(words, audio, lengths, list(words.parameters())),
        "`robust`, forward and backward to the waveform": with_gradient(robust, leaf, lengths, [leaf]),
    }
    print("| 32 clips of 10 s | ms | Bare MFCC's ms | Ratio | Gain from two threads |\n" + "| --- " * 5 + "|")
    for name, call in work.items():
        # Each row has a race of its own, since the machine's speed drifts within seconds.
        times = medians({"bare": work["Bare MFCC"], 1: call, 2: partial(on_threads, 2, call)}, rounds)
        own, base, gain = 1000 * times[1], 1000 * times["bare"], times[1] / times[2]
        print(f"| {name} | {own:.3g} | {base:.3g} | {own / base:.2f} | {gain:.2f} |")


def one_clip(bare, frontends, clip, rounds):
    layers = {"Bare MFCC": bare, **{f"`{name}`": frontends[name] for name in ("mfcc", "words", "robust")}}
    with torch.no_grad():
        times = medians({name: partial(layer, clip) for name, layer in layers.items()}, rounds)
    print("\n| One clip of 1 s | Microseconds | Times bare MFCC |\n| --- | --- | --- |")
    for name, seconds in times.items():
        print(f"| {name} | {1e6 * seconds:.1f} | {seconds / times['Bare MFCC']:.2f} |")


def streamed(frontend, chunks):
    stream = frontend.stream()
    return [*map(stream.push, chunks), stream.flush()]


def streams(bare, audio, rounds):
    one = audio[0].split(CHUNK)
    many = [chunk.contiguous() for chunk in audio.repeat(2, 1).split(CHUNK, 1)]
    sliding = torchcep.MFCC(n_mels=40, deltas=2, normalize="sliding_mean_var")
    work = {
        "Bare MFCC": (bare, one),
        "With deltas and `sliding_mean_var`": (sliding, one),
        **{f"`{name}`": (torchcep.from_config(name).eval(), one) for name in STREAMING_CONFIGS},
        "`PNCC`": (torchcep.PNCC(), one),
        f"Bare MFCC, each of {STREAMS} streams in one batch": (bare, many),
    }
    theirs = {"kaldi-native-fbank": partial(peers.kaldi_native_stream, one)}
    times = medians({**theirs, **{name: partial(streamed, *inputs) for name, inputs in work.items()}}, rounds)
    print("\n| A chunk of 10 ms | Microseconds | Times kaldi-native-fbank |\n| --- | --- | --- |")
    for name, seconds in times.items():
        each = seconds / (STREAMS if name in work and work[name][1] is many else 1)
        print(f"| {name} | {1e6 * each / len(one):.1f} | {each / times['kaldi-native-fbank']:.2f} |")


def deployed_streams(bare, audio, rounds):
    """The stages that deployed models add, against the same stream without them."""
    chunks, funasr = audio[0].split(CHUNK), partial(torchcep.compat.kaldi.Fbank, num_mel_bins=80, window_type="hamming")
    low_frame_rate = [stages.Stack(7, 6), stages.FixedNormalize(torch.randn(560), 1 + torch.rand(560))]
    pairs = {
        "MFCC with `stored_mean_var`": (torchcep.MFCC(n_mels=40, normalize="stored_mean_var").fit([audio]), bare),
        "FunASR's Kaldi bank, with `Stack(7, 6)` and `FixedNormalize`": (funasr(stages=low_frame_rate), funasr()),
    }
    print("\n| A chunk of 10 ms | Microseconds | Times the stream without those stages |\n| --- | --- | --- |")
    for name, pair in pairs.items():
        times = medians({number: partial(streamed, each, chunks) for number, each in enumerate(pair)}, rounds)
        print(f"| {name} | {1e6 * times[0] / len(chunks):.1f} | {times[0] / times[1]:.2f} |")


def lengths(frontends, rounds):
    hour = 0.1 * torch.randn(1, 3600 * peers.RATE)
    print("\n| An hour | ms | Times 6 minutes |\n| --- | --- | --- |")
    for name, frontend in frontends.items():
        clips = {"hour": hour, "tenth": hour[:, : hour.shape[1] // 10]}
        times = medians({size: inference(frontend, clip) for size, clip in clips.items()}, min(rounds, 3))
        print(f"| `{name}` | {1000 * times['hour']:.0f} | {times['hour'] / times['tenth']:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=25)
    rounds = parser.parse_args().rounds
    torch.manual_seed(0)
    torch.set_num_threads(1)
    bare, audio = torchcep.MFCC(n_mels=40), 0.1 * torch.randn(STREAMS // 2, 10 * peers.RATE)
    frontends = {name: torchcep.from_config(name).eval() for name in CONFIGS}
    print(f"{hardware('cpu')}\n")
    with torchcep.use_backend("native"):
        batches(bare, frontends, audio, rounds)
        one_clip(bare, frontends, audio[:1, : peers.RATE].clone(), rounds)
        streams(bare, audio, rounds)
        deployed_streams(bare, audio, rounds)
        lengths(frontends, rounds)
