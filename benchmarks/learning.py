"""Times forward and backward with learned edges, in simulated and in recorded noise."""

import argparse

import peers
import torch
from frontends import with_gradient
from timing import hardware, medians

import torchcep


def learning_in_noise(audio, rounds):
    noises, response = [torch.randn(60 * peers.RATE)], torch.randn(8000) * torch.logspace(0, -3, 8000)
    options = {
        "No `degrade`": None,
        "`degrade=True`": True,
        "With recorded noise": {"noises": noises},
        "With a recorded room of 0.5 s too": {"noises": noises, "responses": [response]},
    }
    layers = {name: torchcep.Fbank(learn_edges=True, degrade=each) for name, each in options.items()}
    work = {name: with_gradient(layer, audio, None, list(layer.parameters())) for name, layer in layers.items()}
    times = medians(work, rounds)
    print("\n| `Fbank(learn_edges=True)`, 16 clips of 10 s | ms | Ratio |\n| --- | --- | --- |")
    for name, seconds in times.items():
        print(f"| {name} | {1000 * seconds:.3g} | {seconds / times['No `degrade`']:.2f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=25)
    rounds = parser.parse_args().rounds
    torch.manual_seed(0)
    torch.set_num_threads(1)
    print(hardware("cpu"))
    with torchcep.use_backend("native"):
        learning_in_noise(0.1 * torch.randn(16, 10 * peers.RATE), rounds)
