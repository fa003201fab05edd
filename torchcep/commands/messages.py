"""What commands say beside their results."""

import logging
import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from .._notices import LOGGER


def printable(text: object) -> str:
    """File names that are not valid text must still print."""
    return str(text).encode(errors="backslashreplace").decode()


def warn(message: object, with_traceback: bool = False) -> None:
    tqdm.write(printable(traceback.format_exc() * with_traceback + f"torchcep: {message}"), file=sys.stderr)


class _Notices(logging.Handler):
    """Shows each once. Under torchrun, the first process of each machine does."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: set[int] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if os.environ.get("LOCAL_RANK", "0") == "0" and hash(record.msg) not in self._shown:
            self._shown.add(hash(record.msg))
            warn(record.msg)


@contextmanager
def showing_notices() -> Iterator[None]:
    LOGGER.addHandler(handler := _Notices())
    propagated, LOGGER.propagate = LOGGER.propagate, False
    try:
        yield
    finally:
        LOGGER.propagate = propagated
        LOGGER.removeHandler(handler)


class Failures:
    """What cannot be done is reported and counted, and the rest goes on."""

    def __init__(self, with_traceback: bool) -> None:
        self.count, self._with_traceback = 0, with_traceback

    @contextmanager
    def reporting(self, name: str | None = None) -> Iterator[None]:
        try:
            yield
        except (ValueError, OSError) as error:
            self.count += 1
            warn(error if name is None else f"{name}: {error}", self._with_traceback)
