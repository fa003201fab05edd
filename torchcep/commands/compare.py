"""Train the same model on several front-ends, print their errors, and write one HTML report."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from .._checks import whole_number
from . import help_texts
from .run_options import add_data_options, names_and_settings


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "words", nargs="+", metavar="CONFIG | key=value", help="the first config is the baseline; settings apply to all"
    )
    add_data_options(parser)
    parser.add_argument("--seeds", type=int, default=3, metavar="N", help="runs for each front-end (default: 3)")
    parser.add_argument("--base", metavar="CONFIG", help="gives the model and the budget (default: the first config)")
    examples = help_texts.examples(
        "compare mfcc robust_v3 my.yaml --data DIR --noise NOISE --rooms ROOMS train.epochs=24"
    )
    parser.epilog = help_texts.epilog(help_texts.configs(), help_texts.settings(), examples)


def main(arguments: Namespace) -> int:
    from ..training import processes
    from ..training.runs.comparison import compare, shared_configs
    from ..training.runs.dataset import Data

    seeds = whole_number("--seeds", arguments.seeds, 1, 1000)
    configs = shared_configs(*names_and_settings(arguments), arguments.base)
    shared = next(iter(configs.values()))
    data = Data.open(arguments.data, shared.split, arguments.noise, arguments.rooms, shared.corpus)
    report = compare(configs, data, seeds, arguments.out or Path("runs/compare"), arguments.overwrite)
    processes.say(f"The report is {report}.")
    processes.leave_group()
    return 0
