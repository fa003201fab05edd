"""CSV, TSV and JSON Lines manifests, also as spreadsheets save them."""

import csv
import io
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ...._files import read_lines, read_text
from ....io.audio import is_hidden
from ....io.lists import locate
from .corpus import Parts, Utterance, part_named, utterance

_TABLE_SUFFIXES, _JSON_SUFFIXES = (".csv", ".tsv", ".txt"), (".jsonl", ".ndjson", ".json")
_COLUMNS = {
    "path": ("path", "audio_filepath", "audio", "audio_path", "file", "filename", "file_name", "wav", "wav_filename"),
    "text": ("text", "transcript", "transcription", "sentence", "label", "word", "words"),
    "speaker": ("speaker", "speaker_id", "spk_id", "client_id"),
    "part": ("split", "part", "subset", "set"),
    "start": ("start", "offset"),
    "end": ("end",),
    "duration": ("duration",),
}
_NEEDS = "a 'path' (or 'audio_filepath') and a 'text' (or 'label')"

Row = tuple[int, dict[str, str]]


def _key(name: str) -> str:
    return re.sub(r"[\s-]+", "_", name.strip().lower())


def _fields(cells: Iterable[tuple[str, Any]]) -> dict[str, str]:
    """The cells that mean something here, under our names for them."""
    by_key = {_key(name): str(value).strip() for name, value in cells if value is not None}
    found = {column: next((key for key in names if key in by_key), None) for column, names in _COLUMNS.items()}
    return {column: by_key[key] for column, key in found.items() if key}


def _cells(path: Path, text: str, delimiter: str, quoting: Any = csv.QUOTE_MINIMAL) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True, quoting=quoting)
    try:
        return [(reader.line_num, row) for row in reader]
    except csv.Error as error:
        if delimiter == "\t" and quoting != csv.QUOTE_NONE:
            # Programs write tab-separated text with no quoting, so a quote there may be part of the speech.
            return _cells(path, text, delimiter, csv.QUOTE_NONE)
        raise ValueError(f"{path}, line {reader.line_num}: a quote is unclosed or misplaced ({error}).") from None


def _find_header(path: Path, lines: list[str]) -> tuple[int, str]:
    """The first line, and its delimiter, that names the two needed columns. A title may precede it."""
    for place, line in enumerate(lines[:20]):
        for delimiter in ",;\t|":
            if {"path", "text"} <= _fields((cell.strip(' "'), "") for cell in line.split(delimiter)).keys():
                return place, delimiter
    raise ValueError(f"{path} needs a header row with {_NEEDS}.")


def _table_rows(path: Path) -> Iterator[Row]:
    lines = read_text(path).split("\n")
    place, delimiter = _find_header(path, lines)
    (_, header), *rows = _cells(path, "\n".join([""] * place + lines[place:]), delimiter)[place:]
    names = [_key(name) for name in header if name.strip()]
    if len(set(names)) < len(names):
        raise ValueError(f"{path}: the header names a column twice: {header}.")
    for number, row in rows:
        if not "".join(row).strip() or row == header or (row[0].startswith("#") and len(row) < len(header)):
            continue
        if any(cell.strip() for cell in row[len(header) :]):
            raise ValueError(
                f"{path}, line {number}: the cells do not line up with the {len(header)} columns. "
                f"Put text that holds {delimiter!r} in quotes."
            )
        yield number, _fields(zip(header, row, strict=False))


def _json_rows(path: Path) -> Iterator[Row]:
    for number, line in read_lines(path):
        if line.startswith(("#", "//")):
            continue
        try:
            record = json.loads(line)
        except (json.JSONDecodeError, RecursionError) as error:
            raise ValueError(f"{path}, line {number}: each line must be one JSON object ({error}).") from None
        if not isinstance(record, dict):
            raise ValueError(f"{path}, line {number}: each line must be one JSON object.")
        yield number, _fields(record.items())


def _seconds(row: dict[str, str], column: str) -> float | None:
    if not row.get(column):
        return None
    # A time has no thousands, so a comma is a decimal mark.
    if not re.fullmatch(r"\+?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?", row[column]):
        raise ValueError(f"{column} must be seconds, not {row[column]!r}")
    return float(row[column].replace(",", "."))


def _utterance(row: dict[str, str], folder: Path) -> Utterance:
    if not row.get("path") or "text" not in row:
        raise ValueError(f"each row needs {_NEEDS}")
    start, end = _seconds(row, "start"), _seconds(row, "end")
    if start is not None and end is None and (duration := _seconds(row, "duration")) is not None:
        end = start + duration
    if end is not None and end <= (start or 0):
        raise ValueError(f"the end, {end:g} s, is not after the start")
    path = locate(row["path"], folder, folder / "clips", Path())
    if not path.is_file():
        raise ValueError(f"there is no file {path}")
    return utterance(path, row["text"], row.get("speaker"), start or 0.0, end)


def _read_manifest(path: Path, default_part: str, parts: Parts) -> None:
    for number, row in (_json_rows if path.suffix.lower() in _JSON_SUFFIXES else _table_rows)(path):
        try:
            if (part := part_named(row["part"]) if row.get("part") else default_part) is None:
                raise ValueError(f"the split {row['part']!r} is not train, validation or test")
            parts.setdefault(part, []).append(_utterance(row, path.parent))
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}.") from None


def read_manifests(place: Path) -> Parts | None:
    """One manifest, or a folder with one, or with several named like train, dev and test."""
    if place.is_file():
        if place.suffix.lower() not in _TABLE_SUFFIXES + _JSON_SUFFIXES:
            raise ValueError(f"{place} is not a folder, nor a CSV or JSON Lines manifest. Save a workbook as CSV.")
        chosen = {place: "train"}
    else:
        files = [path for path in sorted(place.iterdir()) if path.is_file() and not is_hidden(path)]
        found = [path for path in files if path.suffix.lower() in (".csv", ".tsv", ".jsonl", ".ndjson", ".json")]
        chosen = {path: part for path in found if (part := part_named(path.stem))}
        if len(chosen) < 2:
            lone = list(chosen) or [path for path in found if path.suffix.lower() != ".json" or "manifest" in path.stem]
            if len(lone) > 1:
                raise ValueError(f"{place} holds several manifests. Pass one, or name them train, dev and test.")
            chosen = dict.fromkeys(lone, "train")
    parts: Parts = {}
    for path, part in chosen.items():
        _read_manifest(path, part, parts)
    if chosen and not parts:
        raise ValueError(f"{next(iter(chosen))} lists no clips.")
    return parts or None
