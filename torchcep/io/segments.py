"""Reading many segments of compressed recordings, in any order, with one pass over each recording."""

import collections
import hashlib
import os
import threading
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._files import scratch
from .audio import (
    AudioError,
    Cutter,
    Excerpt,
    decoding,
    naming,
    placed_blocks,
    read_blocks,
    read_rate,
    resampled,
    stated_seconds,
)
from .decoding import Decoder

_BYTES_AT_ONCE = 2**21
# Shared by hash, since a reader must pickle for the workers of a data loader, and a lock does not.
_LOCKS = [threading.Lock() for _ in range(64)]


class _Stated(NamedTuple):
    sample_rate: int
    seconds: float | None
    seeks: bool


class Reader:
    """Reads excerpts that are all known beforehand.

    A compressed recording can only be decoded from its start. So when the first of its segments is asked for, all of
    them are cut out, and wait in a temporary folder, where copies of the reader in other processes find them too.
    They stay until the reader goes; or, with `once`, until they have been read.
    """

    def __init__(self, excerpts: Iterable[Excerpt], *, once: bool = False) -> None:
        by_file = collections.defaultdict[str, list[Excerpt]](list)
        for excerpt in excerpts:
            if not excerpt.is_whole:
                by_file[os.fspath(excerpt.file)].append(excerpt)
        self._unread = {file: collections.Counter(segments) for file, segments in by_file.items() if len(segments) > 1}
        self._once, self._stated, self._causes = once, dict[str, _Stated](), dict[Excerpt, str]()
        if self._unread:
            self._folder = scratch.temporary_folder()
            weakref.finalize(self, scratch.release, self._folder)

    def rate(self, excerpt: Excerpt) -> tuple[int, float | None]:
        """The sample rate of its file; and the file's seconds, if the header gives them."""
        return self._stated_by(excerpt)[:2] if os.fspath(excerpt.file) in self._unread else read_rate(excerpt.path)

    def blocks(self, excerpt: Excerpt, sample_rate: int) -> Iterator[np.ndarray]:
        if excerpt not in self._unread.get(os.fspath(excerpt.file), ()) or self._stated_by(excerpt).seeks:
            return read_blocks(excerpt, sample_rate)
        return resampled(self._cut_out(excerpt), self._stated_by(excerpt).sample_rate, sample_rate)

    def _stated_by(self, excerpt: Excerpt) -> _Stated:
        if (file := os.fspath(excerpt.file)) not in self._stated:
            with decoding(excerpt) as decoder:
                self._stated[file] = _Stated(decoder.sample_rate, stated_seconds(decoder), decoder.seeks)
        return self._stated[file]

    def _place_of(self, excerpt: Excerpt) -> Path:
        return self._folder / hashlib.sha256(ascii(excerpt).encode()).hexdigest()[:32]

    def _cut_out(self, excerpt: Excerpt) -> Iterator[np.ndarray]:
        file, place = os.fspath(excerpt.file), self._place_of(excerpt)
        unread, lock = self._unread[file], _LOCKS[hash(file) % len(_LOCKS)]
        with lock:
            if excerpt not in self._causes and not place.exists():
                self._cut_all([each for each in unread if not self._place_of(each).exists()])
        if excerpt in self._causes:
            raise AudioError(excerpt, self._causes[excerpt])
        with place.open("rb") as samples:
            while data := samples.read(_BYTES_AT_ONCE):
                yield np.frombuffer(data, np.float32).copy()
        with lock:
            unread[excerpt] -= self._once
            if not unread[excerpt]:
                del unread[excerpt]
                place.unlink()

    def _cut_all(self, excerpts: list[Excerpt]) -> None:
        """Each ends up in its place, or with the cause why not. Those before a fault in the file are good."""
        try:
            with decoding(excerpts[0]) as decoder:
                self._cut_from(decoder, sorted(excerpts, key=lambda excerpt: -excerpt.start))
        except AudioError as error:
            for excerpt in excerpts:
                if not self._place_of(excerpt).exists():
                    self._causes.setdefault(excerpt, error.cause)

    def _cut_from(self, decoder: Decoder, latest_first: list[Excerpt]) -> None:
        begun, end = dict[Excerpt, Cutter](), 0
        for position, block in placed_blocks(decoder):
            end = position + len(block)
            while latest_first and latest_first[-1].start * decoder.sample_rate < end:
                with self._noting_failure(excerpt := latest_first.pop()):
                    begun[excerpt] = Cutter(excerpt, decoder)
            for excerpt, cutter in list(begun.items()):
                with self._noting_failure(excerpt):
                    self._store(excerpt, cutter.take(position, block), cutter if cutter.is_complete else None)
                if cutter.is_complete or excerpt in self._causes:
                    del begun[excerpt]
            if not (begun or latest_first):
                return
        for excerpt, cutter in begun.items():
            with self._noting_failure(excerpt):
                self._store(excerpt, np.zeros(0, np.float32), cutter)
        self._causes.update(dict.fromkeys(latest_first, f"the file ends at {end / decoder.sample_rate:g} s"))

    def _store(self, excerpt: Excerpt, samples: np.ndarray, finished: Cutter | None) -> None:
        """Another process may be cutting the same recording, so a segment takes its place only when it is whole."""
        place = self._place_of(excerpt)
        growing = place.with_suffix(f".{os.getpid()}")
        try:
            with growing.open("ab") as file:
                file.write(samples.tobytes())
        except OSError as error:
            raise OSError(f"it could not be kept in {self._folder}: {error.strerror}. Point TMPDIR elsewhere") from None
        if finished is not None:
            finished.finish()
            growing.replace(place)

    @contextmanager
    def _noting_failure(self, excerpt: Excerpt) -> Iterator[None]:
        try:
            with naming(excerpt):
                yield
        except AudioError as error:
            self._causes[excerpt] = error.cause
