"""Train a front-end and an acoustic model together, and test them."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from . import help_texts
from .run_options import add_config_words, add_data_options, config_and_settings


def add_arguments(parser: ArgumentParser) -> None:
    add_config_words(parser)
    add_data_options(parser)
    parser.add_argument("--seed", type=int, metavar="N")
    examples = help_texts.examples(
        "train words --data DIR --out runs/words train.epochs=10",
        "train an4 --data clips.csv corpus.columns.text=sentence corpus.case=lower --skip-bad",
    )
    parser.epilog = help_texts.epilog(help_texts.configs(), help_texts.settings(), examples)


def main(arguments: Namespace) -> int:
    from ..training import processes
    from ..training.config import make_config
    from ..training.data.corpora.synthetic import NOTICE
    from ..training.runs.dataset import Data
    from ..training.runs.preparation import draft_frontend, read_named_config
    from ..training.runs.run import run
    from ..training.runs.scoring import describe_metrics

    name, overrides = config_and_settings(arguments)
    config = make_config(read_named_config(name), overrides + [f"seed={arguments.seed}"] * (arguments.seed is not None))
    draft_frontend(config.frontend)
    data = Data.open(arguments.data, config.split, arguments.noise, arguments.rooms, config.corpus)
    out = arguments.out or Path("runs") / Path(name).stem
    folder, metrics = run(config, data, out, numbered=arguments.out is None, overwrite=arguments.overwrite)
    processes.say(describe_metrics(metrics))
    processes.say(f"Results are in {folder}." + (f"\n{NOTICE}" if metrics["synthetic_speech"] else ""))
    processes.leave_group()
    return 0
