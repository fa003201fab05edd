"""Progress: a bar on a terminal, and a line now and then in a log."""

import sys
from time import monotonic
from typing import Any, TextIO

from tqdm import tqdm

_SECONDS_BETWEEN_LINES = 30


def is_watched(stream: TextIO) -> bool:
    """Whether a line can be drawn over. A notebook can do that too, though it is no terminal."""
    return stream.isatty() or "ipykernel" in sys.modules


class Progress(tqdm):
    """Takes tqdm's arguments."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        self._last_line_at = monotonic()
        super().__init__(*arguments, **options)

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if is_watched(sys.stderr):
            return super().display(msg, pos)
        if msg is None and monotonic() - self._last_line_at >= _SECONDS_BETWEEN_LINES:
            self._last_line_at = monotonic()
            print(self, file=sys.stderr, flush=True)
        return False

    def clear(self, nolock: bool = False) -> None:
        if is_watched(sys.stderr):
            super().clear(nolock)

    def close(self) -> None:
        if getattr(self, "leave", False) and not (self.disable or is_watched(sys.stderr)):
            # A bar that would stay on a terminal leaves its last state in the log.
            self.leave = False
            print(self, file=sys.stderr, flush=True)
        super().close()
