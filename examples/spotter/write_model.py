"""Writes the network of a run as model.h, for spot.c. The run must have model.task=ctc and the default layers."""

import argparse
from pathlib import Path

import torch

import torchcep


def floats(values):
    return "(const float[]){" + ", ".join(f"{value:.9g}" for value in values.flatten().tolist()) + "}"


def scale_and_shift(norm):
    """All that a batch normalisation does in eval mode."""
    scale = (norm.running_var + norm.eps).rsqrt() * (norm.weight if norm.affine else 1)
    return scale, (norm.bias if norm.affine else 0) - scale * norm.running_mean


def layer(modules):
    """The members of spot.c's Layer. The weights are (outputs, width, inputs), with the normalisation folded in."""
    convolution, (scale, shift) = modules[0], scale_and_shift(modules[1])
    sizes = convolution.in_channels, *convolution.kernel_size, *convolution.stride, *convolution.dilation
    weights = convolution.weight.mT * scale[:, None, None]
    return "{" + ", ".join([*map(str, sizes), floats(weights), floats(shift)]) + "}"


def c_string(text):
    return '"' + "".join(f"\\{byte:03o}" for byte in text.encode()) + '"'


@torch.no_grad()
def header(recognizer):
    network, labels = recognizer.acoustic, recognizer.labels
    if (
        labels[-1] != ""
        or recognizer.settings.level != "as_recorded"
        or not all(isinstance(block, torch.nn.Sequential) for block in network.blocks)
    ):
        raise SystemExit(__doc__)
    layers, (scale, shift) = [network.first, *network.blocks], scale_and_shift(network.standardise)
    return f"""enum {{ N_LAYERS = {len(layers)}, N_CHANNELS = {network.output.in_features}, N_LABELS = {len(labels)} }};
static const char* const LABELS[] = {{{", ".join(map(c_string, labels))}}};
static const float *const INPUT_SCALE = {floats(scale)}, *const INPUT_SHIFT = {floats(shift)};
static const Layer LAYERS[] = {{{", ".join(map(layer, layers))}}};
static const float *const OUTPUT_WEIGHTS = {floats(network.output.weight)};
static const float *const OUTPUT_BIAS = {floats(network.output.bias)};
"""


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", help="the folder that training wrote")
    parser.add_argument("export", type=Path, help="the folder that torchcep export --format c wrote")
    arguments = parser.parse_args()
    (arguments.export / "model.h").write_text(header(torchcep.load_recognizer(arguments.run)))
