"""Score the model of a finished run on any corpus, clean and on the noise bench."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from . import help_texts
from .run_options import DATA_HELP, add_bench_options, add_overwrite_option, names_and_settings


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder that training wrote")
    parser.add_argument("words", nargs="*", metavar="key=value", help="settings; the rest are the run's own")
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help=DATA_HELP)
    add_bench_options(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="where results go (default: below RUN/evaluations/)")
    add_overwrite_option(parser)
    meaning = "for a run from before 0.4, which does not know its training clips: none of them is in this data"
    parser.add_argument("--unheard", action="store_true", help=meaning)
    examples = help_texts.examples("evaluate runs/words --data DIR --noise NOISE --rooms ROOMS 'test.snrs=[10,0]'")
    parser.epilog = help_texts.epilog(help_texts.settings("test", "corpus", "model.beam", "model.comp"), examples)


def main(arguments: Namespace) -> int:
    from ..training import processes
    from ..training.runs.dataset import Data
    from ..training.runs.retesting import held_out, retest, settings_of
    from ..training.runs.run_folder import numbered_folders
    from ..training.runs.scoring import describe_metrics

    names, overrides = names_and_settings(arguments)
    if names:
        raise ValueError(f"Expected one run and settings of the form key=value, not {names}.")
    processes.join_group()
    config = settings_of(arguments.run, overrides)
    data = Data(held_out(arguments.run, arguments.data, config, arguments.unheard), arguments.noise, arguments.rooms)
    folders = numbered_folders(arguments.run / "evaluations" / arguments.data.resolve().stem)
    out = arguments.out or next(folder for folder in folders if not folder.exists())
    processes.say(describe_metrics(retest(arguments.run, data, config, out)))
    processes.say(f"Results are in {out}.")
    processes.leave_group()
    return 0
