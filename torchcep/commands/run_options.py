"""The options that training and comparing share."""

from argparse import ArgumentParser
from pathlib import Path


def add_data_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="a corpus folder or manifest, speechcommands or librispeech (default: synthetic digits)",
    )
    parser.add_argument("--noise", type=Path, metavar="DIR", help="a subfolder for each kind; white noise is built in")
    parser.add_argument("--rooms", type=Path, metavar="DIR", help="impulse responses")
    parser.add_argument("--out", type=Path, metavar="DIR", help="where results go (default: below runs/)")
    parser.add_argument("--overwrite", action="store_true", help="replace the results that --out holds")


def split_overrides(words: list[str]) -> tuple[list[str], list[str]]:
    """The configs, and the key=value settings."""
    overrides = [word for word in words if "=" in word and not Path(word[:255]).is_file()]
    return [word for word in words if word not in overrides], overrides
