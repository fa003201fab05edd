"""What a user should know of how their input was read, though it is no error."""

import logging

LOGGER = logging.getLogger("torchcep")


def notice(message: str) -> None:
    LOGGER.warning(message)


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}" + "s" * (number != 1)
