"""Reading audio files as mono float32 at a chosen rate."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr

from .._checks import MAX_SAMPLE_RATE
from .decoders import Decoder, UndecodableError, opened

_BLOCK_VALUES = 2**19
_LOWEST_RATE = 1000
# As in Kaldi: times that were rounded, or taken from another copy, may pass the end by this many seconds.
_MOST_OVERSHOOT = 0.5


class AudioError(ValueError):
    """A file that cannot be used. The message names it."""

    def __init__(self, path: object, cause: str) -> None:
        super().__init__(path, cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"Cannot read {self.args[0]}: {self.cause}."


class Excerpt(NamedTuple):
    """A file, or its seconds from `start` to `end`. The channels are averaged, unless `channel` picks one."""

    # A corpus gives text here, which takes a third of a Path's memory.
    file: str | Path
    start: float = 0.0
    end: float | None = None
    channel: int | None = None

    @property
    def path(self) -> Path:
        return Path(self.file)

    @property
    def is_whole(self) -> bool:
        return self.start == 0 and self.end is None

    def __str__(self) -> str:
        span = "" if self.is_whole else f" from {self.start:g} s" + ("" if self.end is None else f" to {self.end:g} s")
        return os.fspath(self.file) + span + ("" if self.channel is None else f", channel {self.channel}")


class Header(NamedTuple):
    sample_rate: int
    channels: int
    seconds: float


def why_outside(excerpt: Excerpt, channels: int, seconds: float) -> str | None:
    """Why a file of these channels and seconds does not hold the excerpt, or None if it does."""
    if excerpt.channel is not None and not 0 <= excerpt.channel < channels:
        return f"there is no channel {excerpt.channel}: the file has {channels}, counted from 0"
    if (excerpt.start and excerpt.start >= seconds) or (excerpt.end or 0) > seconds + _MOST_OVERSHOOT:
        return f"the file ends at {seconds:g} s"
    return None


@contextmanager
def _decoding(excerpt: Excerpt) -> Iterator[Decoder]:
    try:
        with opened(excerpt.path) as decoder:
            if not _LOWEST_RATE <= decoder.sample_rate <= MAX_SAMPLE_RATE:
                limits = f"{_LOWEST_RATE} to {MAX_SAMPLE_RATE} Hz"
                raise UndecodableError(f"its sample rate, {decoder.sample_rate}, is outside {limits}")
            yield decoder
    except UndecodableError as error:
        raise AudioError(excerpt, str(error)) from None
    except OSError as error:
        raise AudioError(excerpt, error.strerror or str(error)) from None


def _finite(block: np.ndarray) -> np.ndarray:
    if not np.isfinite(block).all():
        raise UndecodableError("it holds NaN or infinite samples")
    return block


def read_header(path: Path, *, check_samples: bool = False) -> Header:
    """It decodes the whole file if the header gives no length, or with `check_samples`."""
    with _decoding(Excerpt(path)) as decoder:
        samples = decoder.samples
        if samples is None or check_samples:
            samples = sum(len(_finite(block)) for block in decoder.blocks(0, _BLOCK_VALUES // decoder.channels))
        return Header(decoder.sample_rate, decoder.channels, samples / decoder.sample_rate)


def read_rate(path: Path) -> tuple[int, float | None]:
    """The sample rate; and the seconds, if the header gives them."""
    with _decoding(Excerpt(path)) as decoder:
        return decoder.sample_rate, None if decoder.samples is None else decoder.samples / decoder.sample_rate


def read_blocks(excerpt: Excerpt, sample_rate: int, most_seconds: float = np.inf) -> Iterator[np.ndarray]:
    """Pieces of bounded size. They stop at the excerpt's end, or after `most_seconds`."""
    with _decoding(excerpt) as decoder:
        rate, channel = decoder.sample_rate, excerpt.channel
        if cause := why_outside(
            excerpt, decoder.channels, np.inf if decoder.samples is None else decoder.samples / rate
        ):
            raise UndecodableError(cause)
        first = position = round(excerpt.start * rate)
        end = min(np.inf if excerpt.end is None else excerpt.end, excerpt.start + most_seconds)
        last = round(min(end * rate, 2**62))
        resampler = None if rate == sample_rate else soxr.ResampleStream(rate, sample_rate, 1)
        size = min(_BLOCK_VALUES // max(decoder.channels, sample_rate // rate), max(last - first, 1))
        for block in decoder.blocks(first, size):
            block = block[: last - position]
            position += len(block)
            mono = block.mean(1) if channel is None and decoder.channels > 1 else block[:, channel or 0].copy()
            yield _finite(mono) if resampler is None else resampler.resample_chunk(_finite(mono))
            if position >= last:
                break
        else:
            if decoder.samples is None and why_outside(excerpt, decoder.channels, position / rate):
                raise UndecodableError("the file ends before that")
        if resampler is not None:
            yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)


def read_audio(excerpt: Excerpt, sample_rate: int, most_seconds: float = np.inf) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.float32), *read_blocks(excerpt, sample_rate, most_seconds)])
