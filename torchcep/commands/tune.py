"""Choose a front-end's window and edges from a labelled corpus, and write them as a config, with a picture."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from .._files.guard import check_replaceable
from . import help_texts
from .run_options import DATA_HELP, add_overwrite_option, add_skip_option, names_and_settings


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA", help=DATA_HELP)
    parser.add_argument("words", nargs="*", metavar="key=value", help="settings of the config")
    parser.add_argument(
        "--frontend", default="fbank", metavar="NAME_OR_FILE", help="a config or a class (default: fbank)"
    )
    parser.add_argument("--out", required=True, type=Path, help="a file such as tuned.yaml; tuned.png goes beside it")
    parser.add_argument(
        "--noise", type=Path, metavar="DIR", help="probe in these noises, with a subfolder for each kind"
    )
    parser.add_argument("--max-window", type=float, metavar="SECONDS", help="the longest window (default: 0.3)")
    add_skip_option(parser)
    add_overwrite_option(parser)
    examples = help_texts.examples(
        "tune DIR --frontend fbank --out tuned.yaml frontend.n_mels=24",
        "tune clips.csv --frontend words --out tuned.yaml --noise NOISE --max-window 0.05",
    )
    parser.epilog = help_texts.epilog(help_texts.configs(), help_texts.settings("corpus", "split"), examples)


def _at_rate(recipe: dict[str, Any], rate: int, usual_rate: int) -> dict[str, Any]:
    """Unless it names its own rate. Sizes in samples keep their durations."""
    if "sample_rate" in recipe or rate == usual_rate:
        return recipe
    sizes = {
        name: round(recipe[name] * rate / usual_rate)
        for name in ("win_length", "hop_length", "n_fft")
        if recipe.get(name)
    }
    return {**recipe, "sample_rate": rate, **sizes}


def main(arguments: Namespace) -> int:
    import copy
    import dataclasses
    import statistics
    import textwrap

    from .._files.configs import as_yaml
    from .._files.paths import write_text
    from ..analysis.plots import save_figure
    from ..training.bench.conditions import Augmenter
    from ..training.config import make_config, override
    from ..training.data.batches import Batches
    from ..training.runs.checking import checked_for_training
    from ..training.runs.dataset import Data
    from ..training.runs.preparation import draft_frontend, read_named_config, tuned_on, without_tuning
    from ..tuning.picture import plot_bands
    from ..tuning.search import check_tunable

    names, overrides = names_and_settings(arguments)
    if names:
        raise ValueError(f"{names[0]!r} is not a setting of the form key=value. Name the config with --frontend.")
    if (out := arguments.out).suffix.lower() not in (".yaml", ".yml"):
        raise ValueError(f"--out {out} must end in .yaml.")
    values = copy.deepcopy(read_named_config(arguments.frontend))
    for assignment in overrides:
        override(values, assignment)
    config = make_config(values)
    recipe = without_tuning({"type": config.frontend} if isinstance(config.frontend, str) else config.frontend)
    check_tunable(usual := draft_frontend(recipe))
    check_replaceable([out, picture := out.with_suffix(".png")])

    data = Data.open(arguments.data, config.split, arguments.noise, None, config.corpus)
    data, vocabulary = checked_for_training(data, config, usual)
    recipe = _at_rate(recipe, statistics.mode(data.surveys["train"].sample_rates.tolist()), usual.sample_rate)
    given = draft_frontend(recipe)
    audio, augment = data.at(given.sample_rate), config.augment
    if arguments.noise is not None:
        augment = dataclasses.replace(augment, noise=augment.noise or 0.75)
    batches = Batches(audio.clips["train"], Augmenter(augment, audio.noises_and_rooms), config.seed)
    outcome = tuned_on(given, batches, vocabulary, config.seed, arguments.max_window)

    # Edges that training would design are not those that were tried.
    recipe |= outcome.changes or ({} if isinstance(recipe.get("edges"), list) else {"edges": None})
    values["frontend"] = {name: value for name, value in recipe.items() if value is not None}
    write_text(out, "".join(f"# {line}\n" for line in textwrap.wrap(outcome.summary, 110)) + as_yaml(values))
    save_figure(plot_bands(given, draft_frontend(values["frontend"]), outcome.sample), picture)
    print(f"Wrote {out}, which train takes, and {picture}.")
    return 0
