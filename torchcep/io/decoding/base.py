"""What the two decoders share."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np


class UndecodableError(Exception):
    """The cause, without the file's name."""


def cut_short() -> UndecodableError:
    return UndecodableError("it ends before its header says, so it was cut short")


class Decoder(Protocol):
    sample_rate: int
    channels: int
    # None where only decoding can tell.
    samples: int | None
    # Whether it can start anywhere, and still give what decoding from the start gives.
    seeks: bool

    def blocks(self, first: int, most: int) -> Iterator[np.ndarray]:
        """Float32 ``(samples, channels)`` to the end, about `most` at a time. `first` is 0 unless it `seeks`."""
