"""Reading audio files as mono float32 at a chosen rate."""

import functools
import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr

from .._checks import MAX_SAMPLE_RATE
from .decoding import Decoder, UndecodableError, opened

_BLOCK_VALUES = 2**19
_LOWEST_RATE = 1000
# As in Kaldi: times that were rounded, or taken from another copy, may pass the end by this many seconds.
_MOST_OVERSHOOT = 0.5
# The mean of unrelated channels keeps one part in their number of their energy. Far less than that is cancellation.
_CANCELLED_SHARE = 0.05
CHANNELS_CANCEL = (
    "its channels cancel when they are averaged; pick one with --channel 0, or a manifest's column 'channel'"
)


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
def naming(excerpt: Excerpt) -> Iterator[None]:
    """Puts the excerpt's name to why it cannot be read."""
    try:
        yield
    except UndecodableError as error:
        raise AudioError(excerpt, str(error)) from None
    except OSError as error:
        raise AudioError(excerpt, error.strerror or str(error)) from None


@contextmanager
def decoding(excerpt: Excerpt) -> Iterator[Decoder]:
    with naming(excerpt), opened(excerpt.path) as decoder:
        if not _LOWEST_RATE <= decoder.sample_rate <= MAX_SAMPLE_RATE:
            limits = f"{_LOWEST_RATE} to {MAX_SAMPLE_RATE} Hz"
            raise UndecodableError(f"its sample rate, {decoder.sample_rate}, is outside {limits}")
        yield decoder


def stated_seconds(decoder: Decoder) -> float | None:
    return None if decoder.samples is None else decoder.samples / decoder.sample_rate


def placed_blocks(decoder: Decoder, first: int = 0, most: int = 2**62) -> Iterator[tuple[int, np.ndarray]]:
    """Blocks of bounded size, each with the number of its first sample. They start at or before sample `first`."""
    position, most = (first, most) if decoder.seeks else (0, _BLOCK_VALUES)
    for block in decoder.blocks(position, max(min(_BLOCK_VALUES // decoder.channels, most), 1)):
        yield position, block
        position += len(block)


class Cutter:
    """Takes one excerpt, as mono, out of the blocks of its file."""

    def __init__(self, excerpt: Excerpt, decoder: Decoder, most_seconds: float = np.inf) -> None:
        self._excerpt, self._rate, self._channels = excerpt, decoder.sample_rate, decoder.channels
        seconds = stated_seconds(decoder)
        if cause := why_outside(excerpt, self._channels, np.inf if seconds is None else seconds):
            raise UndecodableError(cause)
        end = min(np.inf if excerpt.end is None else excerpt.end, excerpt.start + most_seconds)
        self.first, self.last = round(excerpt.start * self._rate), round(min(end * self._rate, 2**62))
        # How far the file has been decoded.
        self.reached = self.first if decoder.seeks else 0
        self._energy_of_channels = self._energy_of_mean = 0.0

    @property
    def is_complete(self) -> bool:
        return self.reached >= self.last

    @property
    def channels_cancel(self) -> bool:
        return self._energy_of_mean * self._channels**2 < _CANCELLED_SHARE * self._energy_of_channels

    def take(self, position: int, block: np.ndarray) -> np.ndarray:
        self.reached = position + len(block)
        block = block[max(self.first - position, 0) : self.last - position]
        if self._excerpt.channel is not None or self._channels == 1:
            mono = block[:, self._excerpt.channel or 0].copy()
        else:
            # Several times as fast as mean(), whose inner loop would run over the few channels.
            mono = functools.reduce(np.add, block.T) / self._channels
            self._energy_of_channels += float(np.einsum("ij,ij", block, block))
            self._energy_of_mean += float(np.einsum("i,i", mono, mono))
        if not np.isfinite(mono).all():
            raise UndecodableError("it holds NaN or infinite samples")
        return mono

    def finish(self) -> None:
        if not self.is_complete and (cause := why_outside(self._excerpt, self._channels, self.reached / self._rate)):
            raise UndecodableError(cause)
        if self.channels_cancel:
            raise UndecodableError(CHANNELS_CANCEL)


class Examined(NamedTuple):
    header: Header
    channels_cancel: bool
    # Of the samples, where any machine decodes the same ones. It is then the same for a WAV and its FLAC.
    digest: bytes | None


def examine(path: Path) -> Examined:
    """Decodes the whole file."""
    with decoding(Excerpt(path)) as decoder:
        cutter, digest = Cutter(Excerpt(path), decoder), hashlib.sha256()
        for position, block in placed_blocks(decoder):
            cutter.take(position, block)
            digest.update(np.ascontiguousarray(block, "<f4").data if decoder.seeks else b"")
        header = Header(decoder.sample_rate, decoder.channels, cutter.reached / decoder.sample_rate)
        return Examined(header, cutter.channels_cancel, digest.digest() if decoder.seeks else None)


def read_header(path: Path) -> Header:
    """It decodes the whole file if the header gives no length."""
    with decoding(Excerpt(path)) as decoder:
        seconds = stated_seconds(decoder)
        return examine(path).header if seconds is None else Header(decoder.sample_rate, decoder.channels, seconds)


def read_rate(path: Path) -> tuple[int, float | None]:
    """The sample rate; and the seconds, if the header gives them."""
    with decoding(Excerpt(path)) as decoder:
        return decoder.sample_rate, stated_seconds(decoder)


def resampled(blocks: Iterable[np.ndarray], rate: int, new_rate: int) -> Iterator[np.ndarray]:
    if rate == new_rate:
        yield from blocks
        return
    resampler, most = soxr.ResampleStream(rate, new_rate, 1), _BLOCK_VALUES // max(new_rate // rate, 1)
    for block in blocks:
        yield from (resampler.resample_chunk(block[first : first + most]) for first in range(0, len(block), most))
    yield resampler.resample_chunk(np.zeros(0, np.float32), last=True)


def _cut(cutter: Cutter, decoder: Decoder) -> Iterator[np.ndarray]:
    for position, block in placed_blocks(decoder, cutter.first, cutter.last - cutter.first):
        if len(mono := cutter.take(position, block)):
            yield mono
        if cutter.is_complete:
            break
    cutter.finish()


def read_blocks(excerpt: Excerpt, sample_rate: int, most_seconds: float = np.inf) -> Iterator[np.ndarray]:
    """Pieces of bounded size. They stop at the excerpt's end, or after `most_seconds`."""
    with decoding(excerpt) as decoder:
        yield from resampled(_cut(Cutter(excerpt, decoder, most_seconds), decoder), decoder.sample_rate, sample_rate)


def joined(blocks: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.float32), *blocks])


def read_audio(excerpt: Excerpt, sample_rate: int, most_seconds: float = np.inf) -> np.ndarray:
    return joined(read_blocks(excerpt, sample_rate, most_seconds))


def read_channels(excerpt: Excerpt, sample_rate: int | None, is_mono: bool) -> tuple[np.ndarray, int]:
    """``(channels, samples)`` in one pass over the file, and their rate. With `is_mono` it is the excerpt alone."""
    with decoding(excerpt) as decoder:
        channels = [excerpt.channel] if is_mono else range(decoder.channels)
        cutters = [Cutter(excerpt._replace(channel=channel), decoder) for channel in channels]
        rate, pieces = sample_rate or decoder.sample_rate, list[list[np.ndarray]]()
        for position, block in placed_blocks(decoder, cutters[0].first, cutters[0].last - cutters[0].first):
            pieces.append([cutter.take(position, block) for cutter in cutters])
            if cutters[0].is_complete:
                break
        cutters[0].finish()
    rows = ((piece[place] for piece in pieces) for place in range(len(cutters)))
    return np.stack([joined(resampled(row, decoder.sample_rate, rate)) for row in rows]), rate
