"""The options that several commands share."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..training.config import Reading, make_config

INPUT_HELP = "audio files, folders, lists, wav.scp with any segments, or manifests; then any key=value settings"
FRONTEND_HELP = "a class such as MFCC or kaldi.fbank; a config; a run's folder; a saved front-end; or an HCopy config"
DATA_HELP = "a corpus folder or manifest, speechcommands or librispeech"
_DEFAULT_CONFIG = "quick"


def add_config_words(parser: ArgumentParser) -> None:
    meaning = f"a YAML file or a shipped config's name (default: {_DEFAULT_CONFIG}); then any settings"
    parser.add_argument("words", nargs="*", metavar="CONFIG | key=value", help=meaning)


def add_skip_option(parser: ArgumentParser) -> None:
    parser.add_argument("--skip-bad", action="store_true", help="name and count bad clips, and go on without them")


def add_bench_options(parser: ArgumentParser) -> None:
    parser.add_argument("--noise", type=Path, metavar="DIR", help="a subfolder for each kind; white noise is built in")
    parser.add_argument("--rooms", type=Path, metavar="DIR", help="impulse responses")
    add_skip_option(parser)


def add_data_options(parser: ArgumentParser) -> None:
    parser.add_argument("--data", type=Path, metavar="DIR", help=f"{DATA_HELP} (default: synthetic digits)")
    add_bench_options(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="where results go (default: below runs/)")
    add_overwrite_option(parser, "replace the results that --out holds")


def add_overwrite_option(
    parser: ArgumentParser, meaning: str = "also replace files that torchcep did not write"
) -> None:
    parser.add_argument("--overwrite", action="store_true", help=meaning)


def add_channel_option(parser: ArgumentParser) -> None:
    parser.add_argument("--channel", type=int, help="from 0, where a list names none (default: the mean of all)")


def reading_of(overrides: list[str]) -> Reading:
    """How to read manifests, for a command that has no other settings."""
    if others := [each for each in overrides if not each.startswith("corpus.")]:
        raise ValueError(f"{others[0]} is neither a file nor a setting of the form corpus.KEY=VALUE.")
    return make_config({"frontend": "MFCC"}, overrides).corpus


def split_overrides(words: list[str]) -> tuple[list[str], list[str]]:
    """The names, and the key=value settings."""
    overrides = [word for word in words if "=" in word and not Path(word[:255]).exists()]
    return [word for word in words if word not in overrides], overrides


def names_and_settings(arguments: Namespace) -> tuple[list[str], list[str]]:
    names, overrides = split_overrides(arguments.words)
    return names, overrides + ["corpus.bad_clips=skip"] * arguments.skip_bad


def config_and_settings(arguments: Namespace) -> tuple[str, list[str]]:
    names, overrides = names_and_settings(arguments)
    if len(names) > 1:
        raise ValueError(f"Expected one config and settings of the form key=value, not {names}.")
    return names[0] if names else _DEFAULT_CONFIG, overrides
