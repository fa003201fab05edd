"""Draws the picture in docs/sounds.md: twelve bands, tuned on words that were split over two regions."""

import argparse
from pathlib import Path

import numpy as np
import torch
from tuning import TASKS

import torchcep
from torchcep.analysis.plots import save_figure
from torchcep.tuning.picture import plot_bands
from torchcep.tuning.sampling import draw_sample

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds words/")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    task = TASKS["split"](arguments)
    names = sorted(folder.name for folder in (arguments.data / "words").iterdir() if folder.is_dir())
    given, labels = torchcep.Fbank(n_mels=12, sample_rate=task.rate), [names[label] for label in task.train.labels]
    tuned = torchcep.tune(given, task.train.audio, labels, task.train.groups)
    figure = plot_bands(given, tuned, draw_sample(task.train.audio, labels, None, np.random.default_rng(0)))
    save_figure(figure, Path(__file__).parents[1] / "docs/figures/tuned.png", dpi=80)
