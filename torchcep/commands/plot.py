"""Draw front-ends side by side on one audio file."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from . import help_texts
from .messages import warn
from .run_options import FRONTEND_HELP, add_channel_option, add_overwrite_option

_MOST_SECONDS = 60


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("--frontend", nargs="+", required=True, metavar="NAME_OR_FILE", help=FRONTEND_HELP)
    parser.add_argument("--out", required=True, type=Path, help="the picture: .png, .svg or .pdf")
    meaning = "draw what the front-end's Degrade, or the default one, makes of the file, and write each draw as audio"
    parser.add_argument("--degrade", action="store_true", help=meaning)
    parser.add_argument("--draws", type=int, default=4, metavar="N", help="for --degrade (default: 4)")
    parser.add_argument("--seed", type=int, default=0, help="for --degrade (default: 0)")
    add_overwrite_option(parser)
    add_channel_option(parser)
    examples = help_texts.examples(
        "plot one.flac --frontend mfcc dscc runs/words --out side-by-side.png",
        "plot one.flac --frontend robust_v3 --degrade --out draws.png",
    )
    parser.epilog = help_texts.epilog(help_texts.configs(), examples)


def main(arguments: Namespace) -> int:
    import torch

    from ..analysis.plots import plot_features, save_figure
    from ..io.audio import Excerpt, read_audio, read_header
    from .frontend_names import open_frontend

    openers, header = {name: open_frontend(name) for name in arguments.frontend}, read_header(arguments.file)
    frontends = {name: for_rate(header.sample_rate) for name, for_rate in openers.items()}
    if header.seconds > _MOST_SECONDS:
        warn(f"drawing only the first {_MOST_SECONDS} s.")
    excerpt, rates = (
        Excerpt(arguments.file, channel=arguments.channel),
        {each.sample_rate for each in frontends.values()},
    )
    audio = {rate: torch.from_numpy(read_audio(excerpt, rate, _MOST_SECONDS)) for rate in rates}
    if arguments.degrade:
        from .degraded_draws import write_draws

        if len(frontends) > 1:
            raise ValueError("--degrade takes one front-end.")
        (frontend,) = frontends.values()
        write_draws(frontend, audio[frontend.sample_rate], arguments.draws, arguments.seed, arguments.out)
        return 0
    save_figure(plot_features(frontends, {arguments.file.name: audio}), arguments.out)
    print(f"Wrote {arguments.out}.")
    return 0
