"""Say which back end serves this machine, and why another does not."""

from argparse import ArgumentParser, Namespace


def add_arguments(parser: ArgumentParser) -> None:
    """It takes none."""


def main(arguments: Namespace) -> int:
    from .machine import describe_machine

    describe_machine()
    return 0
