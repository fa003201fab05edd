"""The clips that a command is given: files, folders, lists, manifests and segments."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .._files.paths import read_lines
from .._notices import notice
from ..io.audio import Excerpt, read_header
from ..io.finding import find_audio
from ..io.listings import lhotse
from ..io.listings.columns import Columns
from ..io.listings.corpus import Reading, Utterance, is_cut_by
from ..io.listings.huggingface import ParquetTable
from ..io.listings.manifests import clips_of_table
from ..io.listings.tables import JSON_SUFFIXES, suffix_of
from ..io.lists import find_file, locate, read_entries, read_table, resolve_scp_entry, segment_of
from .messages import Failures

_LIST_SUFFIXES = (".txt", ".list", ".lst", ".flist")


class Clip(NamedTuple):
    # For its output: a key, or a path without its suffix.
    name: str
    audio: Excerpt
    # The name, if a list gave it.
    key: str | None = None


def find_clips(places: list[Path], reading: Reading, channel: int | None, failures: Failures) -> Iterator[Clip]:
    for place in places:
        with failures.reporting():
            for clip in _clips_in(place, reading, failures):
                yield clip._replace(audio=clip.audio._replace(channel=channel)) if clip.audio.channel is None else clip


def _clips_in(place: Path, reading: Reading, failures: Failures) -> Iterator[Clip]:
    suffix = suffix_of(place)
    if place.is_dir():
        clips = _of_folder(place, failures)
    elif not place.is_file():
        raise FileNotFoundError(f"Cannot read {place}: there is no such file or folder.")
    elif suffix == ".scp" or place.name == "segments":
        clips = _of_kaldi_list(place.with_name("wav.scp") if place.name == "segments" else place, failures)
    elif suffix in _LIST_SUFFIXES and not _has_header(place, reading):
        clips = _of_plain_list(place)
    elif suffix in (".csv", ".tsv", ".parquet", *JSON_SUFFIXES, *_LIST_SUFFIXES):
        clips = _of_manifest(place, reading, failures)
    else:
        clips = iter([Clip(place.stem, Excerpt(place))])
    failed_before = failures.count
    if (first := next(clips, None)) is not None:
        yield first
        yield from clips
    elif failures.count == failed_before:
        raise ValueError(
            f"The folder {place} holds no audio files." if place.is_dir() else f"The list {place} is empty."
        )


def _of_folder(folder: Path, failures: Failures) -> Iterator[Clip]:
    paths = find_audio(folder)
    if (folder / "wav.scp").is_file() and (not paths or (folder / "segments").is_file()):
        return _of_kaldi_list(folder / "wav.scp", failures)
    return (Clip(path.relative_to(folder).with_suffix("").as_posix(), Excerpt(path)) for path in paths)


def _of_kaldi_list(scp: Path, failures: Failures) -> Iterator[Clip]:
    if scp.name == "wav.scp" and (segments := scp.with_name("segments")).is_file():
        notice(f"cutting the recordings of {scp} as {segments} says.")
        recordings = read_table(scp)
        for _, key, entry in read_entries(segments):
            with failures.reporting():
                yield Clip(key, segment_of(segments, key, entry, recordings), key)
        return
    entries = read_entries(scp)
    if entries and not any(entry for _, _, entry in entries):
        # HTK's lists have the same suffix, and no keys.
        yield from _of_plain_list(scp)
        return
    for _, key, entry in entries:
        with failures.reporting():
            yield Clip(key, Excerpt(resolve_scp_entry(scp, key, entry)), key)


def _has_header(path: Path, reading: Reading) -> bool:
    columns, lines = Columns(path, reading, needs_text=False), [line for _, line in read_lines(path)[:20]]
    return any(columns.is_header(line.split(delimiter)) for line in lines for delimiter in ",;\t|")


def _of_plain_list(path: Path) -> Iterator[Clip]:
    """A file on each line, or a key and then a file."""
    for _, line in read_lines(path):
        key, _, rest = line.replace("\t", " ").partition(" ")
        if line.startswith("#"):
            continue
        if not find_file(line, path.parent, Path()) and (file := find_file(rest.strip(), path.parent, Path())):
            yield Clip(key, Excerpt(file), key)
        else:
            yield _named(Excerpt(locate(line, path.parent, Path())), path)


def _of_manifest(path: Path, reading: Reading, failures: Failures) -> Iterator[Clip]:
    clips: Iterator[Utterance]
    if kind := lhotse.kind_of(path):
        clips = lhotse.clips_of(path, kind)
    elif suffix_of(path) == ".parquet":
        clips = (clip for _, clip in ParquetTable(path, reading, needs_text=False).clips("train"))
    else:
        clips = (clip for _, clip in clips_of_table(path, Columns(path, reading, needs_text=False)))
    for clip in clips:
        with failures.reporting():
            audio = clip.audio
            if clip.duration is not None and is_cut_by(clip.duration, read_header(audio.path).seconds):
                audio = audio._replace(end=clip.duration)
            yield _named(audio, path) if clip.name is None else Clip(clip.name, audio, clip.name)


def _named(audio: Excerpt, listed_in: Path) -> Clip:
    """By its path from the list's folder, if it lies below that, and by its milliseconds and channel."""
    relative = Path(os.path.relpath(audio.file, listed_in.parent))
    name = relative.stem if ".." in relative.parts else relative.with_suffix("").as_posix()
    if not audio.is_whole:
        name += f"-{round(1000 * audio.start):08}-" + ("end" if audio.end is None else f"{round(1000 * audio.end):08}")
    return Clip(name + ("" if audio.channel is None else f"-c{audio.channel}"), audio)


def tell_of_resampling(found: int, wanted: int) -> None:
    """Notices are shown once each, so this is said once for each rate."""
    if found != wanted:
        notice(f"resampling audio at {found} Hz to {wanted} Hz.")
