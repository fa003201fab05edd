"""The command line."""

import argparse
import sys
from collections.abc import Sequence

from ._version import __version__
from .commands import claims, compare, extract, info, plot, train, transcribe
from .commands.messages import warn

_COMMANDS = {
    command.__name__.rpartition(".")[2]: command
    for command in (train, compare, transcribe, claims, extract, plot, info)
}
_TRAINING_PACKAGES = ("lightning", "torchaudio", "scipy", "jiwer", "hmmlearn", "espeakng_loader", "jinja2")


def _parse(argv: Sequence[str]) -> tuple[str, argparse.Namespace]:
    parser = argparse.ArgumentParser(prog="torchcep", description="Differentiable speech front-ends for PyTorch.")
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", required=True)
    parsers = {
        name: subparsers.add_parser(name, help=c.__doc__, description=c.__doc__) for name, c in _COMMANDS.items()
    }
    for name, command in _COMMANDS.items():
        command.add_arguments(parsers[name])
    name = argv[0] if argv and argv[0] in parsers else parser.parse_args(argv).command
    # Only a parser with no subcommands lets key=value settings follow the options.
    return name, parsers[name].parse_intermixed_args(argv[1:])


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0; 1 if the input was wrong or some files failed; 130 if interrupted."""
    name, arguments = _parse(sys.argv[1:] if argv is None else argv)
    try:
        return _COMMANDS[name].main(arguments)
    except ImportError as error:
        needs_extra = (error.name or "").partition(".")[0] in _TRAINING_PACKAGES
        warn(f"error: {error}. Install torchcep with its 'train' extra." if needs_extra else f"error: {error}")
    except (ValueError, TypeError, OSError) as error:
        warn(f"error: {error}")
    except KeyboardInterrupt:
        warn("interrupted.")
        return 130
    return 1
