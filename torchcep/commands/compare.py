"""Train the same model on several front-ends, and write one HTML report."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from .._checks import whole_number
from .run_options import add_data_options, split_overrides


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "words", nargs="+", metavar="CONFIG | key=value", help="the first config is the baseline; settings apply to all"
    )
    add_data_options(parser)
    parser.add_argument("--seeds", type=int, default=3, metavar="N", help="runs for each front-end (default: 3)")
    parser.add_argument("--base", metavar="CONFIG", help="gives the model and the budget (default: the first config)")


def main(arguments: Namespace) -> int:
    from ..training import processes
    from ..training.runs.comparison import compare, shared_configs
    from ..training.runs.dataset import Data

    seeds = whole_number("--seeds", arguments.seeds, 1, 1000)
    configs = shared_configs(*split_overrides(arguments.words), arguments.base)
    data = Data.open(arguments.data, next(iter(configs.values())).split, arguments.noise, arguments.rooms)
    report = compare(configs, data, seeds, arguments.out or Path("runs/compare"), arguments.overwrite)
    processes.say(f"The report is {report}.")
    processes.leave_group()
    return 0
