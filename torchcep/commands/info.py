"""Say which back end serves this machine, and which kernel runs each stage of a front-end."""

from argparse import ArgumentParser, Namespace

from . import help_texts
from .run_options import FRONTEND_HELP, split_overrides


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("words", nargs="*", metavar="FRONTEND", help=f"{FRONTEND_HELP}; then any settings")
    parser.add_argument(
        "--check",
        action="store_true",
        help="also hold every back end to the reference, and time it beside torchaudio: a report to paste",
    )
    parser.epilog = help_texts.epilog(
        help_texts.examples("info --check", "info robust_v3", "info dscc gaussianize=sliding")
    )


def main(arguments: Namespace) -> int:
    from .device_report import report_on_device
    from .frontend_names import open_any_frontend
    from .kernel_report import describe_kernels
    from .machine import describe_machine

    names, overrides = split_overrides(arguments.words)
    if arguments.words and len(names) != 1:
        raise ValueError(f"info takes one front-end, and got {len(names)}.")
    frontend = open_any_frontend(names[0], overrides) if names else None
    describe_machine()
    if frontend is not None:
        describe_kernels(frontend)
    return int(arguments.check and not report_on_device())
