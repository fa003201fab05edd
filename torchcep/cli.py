"""The command line. Commands import what is heavy only once they run, so that --help answers at once."""

import argparse
import io
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ._files.encodings import legacy_encoding
from ._files.guard import guarding
from ._version import __version__
from .commands import claims, compare, data, evaluate, export, extract, info, plot, train, transcribe, tune
from .commands.help_texts import OVERVIEW
from .commands.messages import showing_notices, warn

_COMMANDS = {
    command.__name__.rpartition(".")[2]: command
    for command in (data, tune, train, evaluate, compare, transcribe, claims, extract, export, plot, info)
}
_PACKAGES_OF_EXTRAS = {
    "train": (
        "lightning", "torchaudio", "scipy", "jiwer", "espeakng_loader", "jinja2", "pyarrow",
    ),
    "export": ("onnx", "onnxruntime", "onnxscript"),
}  # fmt: skip
_DEBUG_HELP = "show the traceback of an error"


def _parse(argv: Sequence[str]) -> tuple[str, argparse.Namespace]:
    layout = argparse.RawDescriptionHelpFormatter
    description = "Differentiable speech front-ends for PyTorch."
    parser = argparse.ArgumentParser("torchcep", description=description, epilog=OVERVIEW, formatter_class=layout)
    parser.add_argument("--version", action="version", version=__version__)
    parser.add_argument("--debug", action="store_true", help=_DEBUG_HELP)
    subparsers, parsers = parser.add_subparsers(dest="command", required=True), {}
    for name, command in _COMMANDS.items():
        own = parsers[name] = subparsers.add_parser(
            name, help=command.__doc__, description=command.__doc__, formatter_class=layout
        )
        command.add_arguments(own)
        own.add_argument("--encoding", metavar="NAME", help="of lists that are not Unicode, such as cp1251")
        own.add_argument("--debug", action="store_true", help=_DEBUG_HELP)
    argv = [*argv[1:2], "--debug", *argv[2:]] if argv[:1] == ["--debug"] and argv[1:2] and argv[1] in parsers else argv
    name = argv[0] if argv and argv[0] in parsers else parser.parse_args(argv).command
    # Only a parser with no subcommands lets key=value settings follow the options.
    return name, parsers[name].parse_intermixed_args(argv[1:])


class _Terminated(BaseException):
    """Its argument is the signal's number."""


@contextmanager
def _clearing_up() -> Iterator[None]:
    """Removes scratch folders at the end. A signal that would kill the process raises meanwhile, as Ctrl-C does."""
    from ._files import scratch

    def terminate(number: int, frame: object) -> None:
        raise _Terminated(number)

    # Under nohup, SIGHUP is ignored, and stays so.
    numbers = [each for each in signal.Signals if each.name in ("SIGTERM", "SIGHUP")]
    is_main = threading.current_thread() is threading.main_thread()
    caught = [number for number in numbers if is_main and signal.getsignal(number) is signal.SIG_DFL]
    callers_own = scratch.held()
    for number in caught:
        signal.signal(number, terminate)
    try:
        yield
    finally:
        for number in caught:
            signal.signal(number, signal.SIG_DFL)
        scratch.clear(callers_own)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0; 1 if the input was wrong or some files failed; 128 plus the number of a signal that ended it."""
    name, arguments = _parse(list(sys.argv[1:] if argv is None else argv))
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        # A label that the terminal cannot show must not end a run.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        overwrite = getattr(arguments, "overwrite", False)
        with showing_notices(), legacy_encoding(arguments.encoding), guarding(overwrite), _clearing_up():
            return _COMMANDS[name].main(arguments)
    except ImportError as error:
        missing = (error.name or "").partition(".")[0]
        extras = [extra for extra, packages in _PACKAGES_OF_EXTRAS.items() if missing in packages]
        remedy = f". Install torchcep with its '{extras[0]}' extra." if extras else ""
        # The extra leaves it out where it has no wheel.
        remedy = ". Install it with pip, which may need a C++ compiler." if missing == "hmmlearn" else remedy
        warn(f"error: {error}{remedy}", arguments.debug)
    except (ValueError, TypeError, OSError) as error:
        warn(f"error: {error}", arguments.debug)
    except KeyboardInterrupt:
        warn("interrupted.", arguments.debug)
        return 130
    except _Terminated as stop:
        warn("terminated before the work was done.", arguments.debug)
        return 128 + stop.args[0]
    return 1
