"""Draw front-ends side by side on one audio file."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import torch

from ..analysis.plots import plot_features, save_figure
from ..io.audio import Excerpt, probe, read_audio
from . import frontend_names
from .messages import warn

_MOST_SECONDS = 60


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("--frontend", nargs="+", required=True, metavar="NAME_OR_FILE", help=frontend_names.HELP)
    parser.add_argument("--out", required=True, type=Path, help="the picture: .png, .svg or .pdf")
    parser.add_argument("--channel", type=int, help="the channel to use, from 0 (default: their mean)")


def main(arguments: Namespace) -> int:
    frontends = {name: frontend_names.open_frontend(name) for name in arguments.frontend}
    excerpt = Excerpt(arguments.file, end=_MOST_SECONDS)
    if probe(Excerpt(arguments.file))[1] > _MOST_SECONDS:
        warn(f"drawing only the first {_MOST_SECONDS} s.")
    rates = {frontend.sample_rate for frontend in frontends.values()}
    audio = {rate: torch.from_numpy(read_audio(excerpt, rate, arguments.channel)) for rate in rates}
    save_figure(plot_features(frontends, {arguments.file.name: audio}), arguments.out)
    print(f"Wrote {arguments.out}.")
    return 0
