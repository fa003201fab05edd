"""Continuous speech in the layouts of well-known corpora."""

import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path

from ...._files.paths import read_lines, read_text
from ....io.finding import find_audio, is_audio, walk
from ....io.listings.corpus import Listing, Parts, part_named, part_or_name, settled, utterance, without_other_names
from ....io.lists import read_table
from ...config import Reading

_SPHINX_LINE = re.compile(r"(.*)\(([^()]+)\)")
_SPHINX_MARKUP = re.compile(r"</?s>|<sil>|\+\+\w+\+\+|\(\d+\)")


def read_sphinx(folder: Path, reading: Reading) -> Listing:
    """``etc/NAME_train.fileids`` and ``.transcription``, the same for the test, and audio under ``wav/``."""
    lists = sorted(folder.glob("etc/*.fileids"))
    if not lists:
        return Listing({})
    audio = {path.relative_to(folder / "wav").with_suffix("").as_posix(): path for path in find_audio(folder / "wav")}
    parts: Parts = {}
    for ids in lists:
        texts, transcription = {}, ids.with_suffix(".transcription")
        for number, line in read_lines(transcription):
            if not (match := _SPHINX_LINE.fullmatch(line)):
                raise ValueError(f"{transcription}, line {number}: the line must end with the clip's name in brackets.")
            texts[match[2].rpartition("/")[2]] = _SPHINX_MARKUP.sub(" ", match[1])
        for number, line in read_lines(ids):
            name = line.replace("\\", "/")
            speaker, _, stem = name.rpartition("/")
            if name not in audio or stem not in texts:
                lacking = f"audio in {folder / 'wav'}" if name not in audio else f"line in {transcription}"
                raise ValueError(f"{ids}, line {number}: {line!r} has no {lacking}.")
            parts.setdefault(part_or_name([ids.stem]), []).append(utterance(audio[name], texts[stem], speaker))
    return Listing(without_other_names(parts))


def read_librispeech(folder: Path, reading: Reading) -> Listing:
    """``SUBSET/SPEAKER/CHAPTER/*.trans.txt``; `folder` may also be one subset, or the one above."""
    parts: Parts = {}
    for transcripts in sorted(path for depth in (2, 3, 4) for path in folder.glob("*/" * depth + "*.trans.txt")):
        subset = transcripts.parents[2]
        audio = {path.stem: path for path in find_audio(transcripts.parent)}
        for key, text in read_table(transcripts).items():
            clip = utterance(audio.get(key, transcripts.with_name(f"{key}.flac")), text, transcripts.parents[1].name)
            parts.setdefault(part_or_name([subset.name]), []).append(clip)
    return Listing(settled(parts))


def read_ljspeech(place: Path, reading: Reading) -> Listing:
    """``metadata.csv`` with lines of ``ID|text|normalised text`` and no header, and audio in ``wavs/``."""
    table = place / "metadata.csv" if place.is_dir() else place
    folder = table.parent / "wavs"
    if not (table.suffix.lower() in (".csv", ".txt") and table.is_file() and folder.is_dir()):
        return Listing({})
    rows = [(number, line.split("|")) for number, line in read_lines(table)]
    audio = {key: path for path in find_audio(folder) for key in (path.stem, path.name, f"wavs/{path.name}")}
    if not rows or len(rows[0][1]) < 2 or rows[0][1][0] not in audio:
        return Listing({})
    clips = []
    for number, (key, *texts) in rows:
        if len(texts) not in (1, 2):
            raise ValueError(f"{table}, line {number}: expected ID|text or ID|text|normalised text.")
        clips.append(utterance(audio.get(key, folder / f"{key}.wav"), texts[-1] or texts[0], None))
    return Listing({"train": clips})


def _with_transcripts(folder: Path, *suffixes: str) -> Iterator[tuple[Path, str]]:
    """Each audio file that has a transcript of the same name beside it. Of ``a.WAV`` and ``a.WAV.wav``, the first."""
    for _, group in itertools.groupby(walk(folder), lambda entry: os.path.dirname(entry.path)):
        files = {entry.name.lower(): entry for entry in group}
        stems = {os.path.splitext(name)[0]: entry for name, entry in reversed(files.items()) if is_audio(entry)}
        for stem, entry in reversed(stems.items()):
            if transcript := next((files[stem + suffix] for suffix in suffixes if stem + suffix in files), None):
                yield Path(entry.path), read_text(transcript.path)


def _part_of(path: Path, folder: Path) -> str:
    return part_or_name(path.relative_to(folder).parts[:-1])


def _has(folder: Path, depths: range, pattern: str) -> bool:
    return any(next(folder.glob("*/" * depth + pattern), None) for depth in depths)


def read_libritts(folder: Path, reading: Reading) -> Listing:
    """``SUBSET/SPEAKER/CHAPTER/NAME.wav``, each with a ``NAME.normalized.txt``."""
    parts: Parts = {}
    if _has(folder, range(2, 5), "*.normalized.txt"):
        for path, text in _with_transcripts(folder, ".normalized.txt"):
            parts.setdefault(_part_of(path, folder), []).append(utterance(path, text, path.parents[1].name))
    return Listing(settled(parts))


def read_timit(folder: Path, reading: Reading) -> Listing:
    """``TRAIN/DR1/SPEAKER/SA1.WAV``, each with a ``.TXT`` of two sample numbers and the words."""
    parts: Parts = {}
    if _has(folder, range(4), "[Dd][Rr][1-8]/*/*.[Tt][Xx][Tt]"):
        for path, line in _with_transcripts(folder, ".txt"):
            if not (found := re.fullmatch(r"\s*\d+\s+\d+\s+(.*)", line, re.DOTALL)):
                raise ValueError(
                    f"The transcript of {path} must be two sample numbers and then the words, as in TIMIT."
                )
            parts.setdefault(_part_of(path, folder), []).append(utterance(path, found[1], path.parent.name))
    return Listing(settled(parts))


def read_side_by_side(folder: Path, reading: Reading) -> Listing:
    """``NAME.txt`` or ``NAME.lab`` beside each audio file. They may hold anything, so the user must ask for it."""
    parts: Parts = {}
    for path, text in _with_transcripts(folder, ".txt", ".lab"):
        if reading.layout == "auto":
            raise ValueError(
                f"{folder} has text files beside its audio. If they are transcripts, pass corpus.layout=transcripts."
            )
        is_speaker = path.parent != folder and part_named(path.parent.name) is None
        parts.setdefault(_part_of(path, folder), []).append(
            utterance(path, text, path.parent.name if is_speaker else None)
        )
    return Listing(settled(parts))
