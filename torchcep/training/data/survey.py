"""What each clip's file really holds. Every file is decoded once, and a cache remembers the result."""

import hashlib
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._files.cache import private_cache_folder
from ..._progress import progress_bar
from ...io.audio import CHANNELS_CANCEL, AudioError, examine, why_outside
from ...io.listings.corpus import is_cut_by
from .corpora import Utterance

_CLIPS_AT_ONCE, _MOST_THREADS = 500, 8
# A file's times are coarse, so one that changed just now could change again unnoticed.
_SETTLING_NANOSECONDS = 20_000_000


class _File(NamedTuple):
    sample_rate: int
    channels: int
    seconds: float
    channels_cancel: bool
    # Of its bytes; and of its samples, or for a lossy codec of its bytes again.
    digest: int
    sound: int


_TABLE = f"CREATE TABLE IF NOT EXISTS files (path BLOB PRIMARY KEY, stamp, {', '.join(_File._fields)})"


@dataclass(frozen=True)
class Survey:
    """The arrays have an entry for each clip. `digests` stand for the clips' bytes, whatever their files' names.

    A row of `spans` is a digest of the recording's samples and of the channel, and then the range of its samples.
    """

    clips: list[Utterance]
    seconds: np.ndarray
    sample_rates: np.ndarray
    digests: np.ndarray
    spans: np.ndarray
    # By the clip's place, why it cannot be read.
    unreadable: dict[int, str]
    # How many clips a duration with no start has cut, and how many it claims to be longer than their files.
    n_cut: int = 0
    n_overstated: int = 0

    def without(self, places: Sequence[int]) -> "Survey":
        kept = np.setdiff1d(np.arange(len(self.clips)), np.array(places, int))
        clips = [self.clips[place] for place in kept]
        return Survey(clips, self.seconds[kept], self.sample_rates[kept], self.digests[kept], self.spans[kept], {})


def _digest(data: bytes) -> int:
    return int.from_bytes(hashlib.sha256(data).digest()[:8], signed=True)


def _examined(file: str) -> _File | str:
    try:
        header, channels_cancel, sound = examine(Path(file))
        with open(file, "rb") as source:
            digest = hashlib.file_digest(source, "sha256").digest()
        return _File(*header, channels_cancel, _digest(digest), _digest(sound or digest))
    except AudioError as error:
        return error.cause
    except OSError as error:
        return str(error.strerror)


def _opened_cache(is_kept: bool) -> sqlite3.Connection:
    """The cache only saves time, so one that is locked, damaged or cannot be written gives way to one in memory."""
    if is_kept:
        with suppress(OSError, RuntimeError, sqlite3.Error):
            cache = sqlite3.connect(private_cache_folder("surveys") / "audio-3.sqlite")
            cache.executescript(f"PRAGMA synchronous = OFF; {_TABLE}")
            return cache
    cache = sqlite3.connect(":memory:")
    cache.execute(_TABLE)
    return cache


def _stamp(file: str) -> str | None:
    """It changes whenever the file does. None where that cannot be relied on."""
    try:
        status = os.stat(file)
    except (OSError, ValueError):
        return None
    is_settled = abs(time.time_ns() - status.st_ctime_ns) > _SETTLING_NANOSECONDS
    return f"{status.st_ino} {status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}" if is_settled else None


def _files_of(clips: Sequence[Utterance], is_cached: bool) -> Iterator[_File | str]:
    """For each clip, its file, or why that cannot be read."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    with closing(_opened_cache(is_cached)) as cache, ThreadPoolExecutor(threads) as pool:
        for first in range(0, len(clips), _CLIPS_AT_ONCE):
            paths = [os.path.abspath(clip.audio.file) for clip in clips[first : first + _CLIPS_AT_ONCE]]
            stamps, files = {path: _stamp(path) for path in dict.fromkeys(paths)}, dict[str, _File | str]()
            with suppress(sqlite3.Error):
                query = f"SELECT * FROM files WHERE path IN ({','.join('?' * len(stamps))})"
                for path, stamp, *facts in cache.execute(query, list(map(os.fsencode, stamps))):
                    if stamp == stamps[os.fsdecode(path)]:
                        files[os.fsdecode(path)] = _File(*facts)
            new = [path for path in stamps if path not in files]
            files.update(zip(new, pool.map(_examined, new), strict=True))
            rows = [
                (os.fsencode(path), stamps[path], *file)
                for path in new
                if stamps[path] and isinstance(file := files[path], _File)
            ]
            with suppress(sqlite3.Error), cache:
                cache.executemany("INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
            yield from map(files.__getitem__, paths)


def survey(clips: Sequence[Utterance], title: str = "", is_cached: bool = True) -> Survey:
    clips, unreadable, n_cut, n_overstated = list(clips), {}, 0, 0
    spans = np.zeros((len(clips), 3), np.int64)
    seconds, sample_rates, digests = np.zeros(len(clips)), np.zeros(len(clips), int), np.zeros(len(clips), np.int64)
    files = progress_bar(_files_of(clips, is_cached), f"Checking {title}", len(clips), False, unit=" clips", delay=1)
    for place, file in enumerate(files):
        audio, duration = clips[place].audio, clips[place].duration
        if isinstance(file, str) or (cause := why_outside(audio, file.channels, file.seconds)):
            unreadable[place] = file if isinstance(file, str) else str(cause)
            continue
        if duration is not None and is_cut_by(duration, file.seconds):
            audio, n_cut = audio._replace(end=duration), n_cut + 1
            clips[place] = clips[place]._replace(audio=audio)
        if file.channels_cancel and audio.channel is None:
            unreadable[place] = CHANNELS_CANCEL
        n_overstated += duration is not None and duration > file.seconds + 1
        end = file.seconds if audio.end is None else min(audio.end, file.seconds)
        # In whole samples, as the clip will be read.
        first, last = round(audio.start * file.sample_rate), round(end * file.sample_rate)
        seconds[place], sample_rates[place] = (last - first) / file.sample_rate, file.sample_rate
        channel = audio.channel if file.channels > 1 else None
        digests[place] = _digest(f"{file.digest} {first} {last} {channel}".encode())
        spans[place] = _digest(f"{file.sound} {channel}".encode()), first, last
    return Survey(clips, seconds, sample_rates, digests, spans, unreadable, n_cut, n_overstated)


def overlapping(spans: np.ndarray, others: np.ndarray) -> dict[int, int]:
    """By the place of each span that is mostly the same audio as one of the `others`, the place of that one."""
    order = np.argsort(others[:, 0], kind="stable")
    lows, highs = (np.searchsorted(others[order, 0], spans[:, 0], side) for side in ("left", "right"))
    found = {}
    for place in np.flatnonzero(highs > lows).tolist():
        (_, first, last), candidates = spans[place], order[lows[place] : highs[place]]
        starts, ends = others[candidates, 1:].T
        shared = np.minimum(ends, last) - np.maximum(starts, first)
        # Neighbouring segments often share a margin.
        if (matches := np.flatnonzero((shared > 0) & (2 * shared > np.minimum(ends - starts, last - first)))).size:
            found[place] = int(candidates[matches[0]])
    return found
