"""Say which back end serves this machine, and why another does not."""

from argparse import ArgumentParser, Namespace

from . import help_texts


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--check",
        action="store_true",
        help="also hold every back end to the reference, and time it beside torchaudio: a report to paste",
    )
    parser.epilog = help_texts.epilog(help_texts.examples("info --check"))


def main(arguments: Namespace) -> int:
    from .device_report import report_on_device
    from .machine import describe_machine

    describe_machine()
    return int(arguments.check and not report_on_device())
