"""Look at a corpus as training would: its layout, task, units and hours, and every bad clip."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from . import help_texts
from .run_options import DATA_HELP, add_config_words, add_skip_option, config_and_settings


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DIR", help=DATA_HELP)
    add_config_words(parser)
    add_skip_option(parser)
    examples = help_texts.examples("data DIR", "data clips.csv an4 corpus.columns.text=sentence model.units=characters")
    parser.epilog = help_texts.epilog(
        help_texts.settings("corpus", "split", "model.task", "model.units", "model.sub"), examples
    )


def main(arguments: Namespace) -> int:
    from ..training.config import make_config
    from ..training.runs.checking import checked_for_training
    from ..training.runs.dataset import Data
    from ..training.runs.preparation import draft_frontend, read_named_config

    name, overrides = config_and_settings(arguments)
    config = make_config(read_named_config(name), overrides)
    frontend, data = draft_frontend(config.frontend), Data.open(arguments.data, config.split, None, None, config.corpus)
    checked, _ = checked_for_training(data, config, frontend)
    checked.at(frontend.sample_rate)
    print("Training can start on this data.")
    return 0
