"""Test the five papers' claims on given corpora, and write the tables and figures."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from .._checks import whole_number
from .._files.paths import write_text
from . import help_texts
from .run_options import add_overwrite_option

_PAPERS = ("root", "cepstral_time", "entropic", "decorrelation", "dscc")


def add_arguments(parser: ArgumentParser) -> None:
    folders = {
        "--data": "isolated words, for the recognisers",
        "--phones": "a Sphinx corpus with its dictionary, such as AN4, for sentences and model-labelled phones",
        "--noise": "with the subfolders helicopter, street, cafe and music",
        "--rooms": "impulse responses",
    }
    for option, meaning in folders.items():
        parser.add_argument(option, type=Path, required=True, metavar="DIR", help=meaning)
    parser.add_argument(
        "--out", type=Path, default=Path("runs/claims"), metavar="DIR", help="finished runs in it are kept"
    )
    parser.add_argument("--seeds", type=int, default=3, metavar="N", help="runs of each neural model (default: 3)")
    parser.add_argument("--only", action="append", choices=_PAPERS, help="one paper; may be repeated")
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="settings for every run")
    add_overwrite_option(parser)
    examples = help_texts.examples("claims --data WORDS --phones AN4 --noise NOISE --rooms ROOMS --only dscc")
    parser.epilog = help_texts.epilog(help_texts.settings("model", "train"), examples)


def main(arguments: Namespace) -> int:
    from ..training.claims import EXPERIMENTS
    from ..training.claims.testbed import Testbed

    out, seeds = arguments.out, whole_number("--seeds", arguments.seeds, 1, 1000)
    testbed = Testbed(
        arguments.data, arguments.phones, arguments.noise, arguments.rooms, out, seeds, arguments.overrides
    )
    sections = {paper: out / "sections" / f"{paper}.md" for paper in _PAPERS}
    for paper in arguments.only or _PAPERS:
        write_text(sections[paper], "\n".join(EXPERIMENTS[paper](testbed)))
        write_text(
            out / "claims.md",
            "\n".join(path.read_text(encoding="utf-8") for path in sections.values() if path.exists()),
        )
    print(f"Wrote {out / 'claims.md'}.")
    return 0
