"""Train a front-end and an acoustic model together, and test them."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from .run_options import add_data_options, split_overrides

_DEFAULT_CONFIG = "quick"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "words",
        nargs="*",
        metavar="CONFIG | key=value",
        help=f"a YAML file or a shipped config's name (default: {_DEFAULT_CONFIG}); then any settings",
    )
    add_data_options(parser)
    parser.add_argument("--seed", type=int, metavar="N")


def main(arguments: Namespace) -> int:
    from ..training.config import load_config
    from ..training.runs.preparation import draft_frontend

    names, overrides = split_overrides(arguments.words)
    if len(names) > 1:
        raise ValueError(f"Expected one config and settings of the form key=value, not {names}.")
    name = names[0] if names else _DEFAULT_CONFIG
    config = load_config(name, [*overrides, *([] if arguments.seed is None else [f"seed={arguments.seed}"])])
    draft_frontend(config.frontend)

    from ..training import processes
    from ..training.data.corpora.synthetic import NOTICE
    from ..training.runs.dataset import Data

    data = Data.open(arguments.data, config.split, arguments.noise, arguments.rooms)

    # Lightning takes seconds to import, so mistakes in the config and the data are reported first.
    from ..training.runs.run import run

    out = arguments.out or Path("runs") / Path(name).stem
    folder, metrics = run(config, data, out, numbered=arguments.out is None, overwrite=arguments.overwrite)
    processes.say(f"\nErrors on {metrics['clips']} {metrics['part']} clips, on the {metrics['backend']} back end:")
    for condition, rate in metrics["error_rate"].items():
        processes.say(f"  {condition:<24}{rate:7.1%}")
    processes.say(f"Results are in {folder}." + (f"\n{NOTICE}" if metrics["synthetic_speech"] else ""))
    processes.leave_group()
    return 0
