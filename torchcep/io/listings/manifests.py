"""Tables that list clips: CSV, TSV and JSON, as Common Voice, NeMo, SpeechBrain, ESC-50 and many others have them."""

import os
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path

from ..._notices import notice
from ..._progress import progress_bar
from ..finding import find_audio, is_hidden
from ..lists import find_file
from .columns import NEEDS, Columns
from .corpus import Listing, Parts, Reading, Utterance, part_named, part_or_name, without_other_names
from .tables import JSON_SUFFIXES, TABLE_SUFFIXES, Row, json_rows, suffix_of, table_rows

_LARGE_BYTES = 2**20
_FOLDERS_OF_TABLES = ("meta", "metadata", "manifests")
# They say things about a corpus, and list no clips.
_OTHER_FILES = ("dataset_info", "dataset_infos", "dataset_dict", "state", "config")


class AudioFinder:
    """Finds the file that a table's row names."""

    def __init__(self, table: Path) -> None:
        self._folder = table.parent
        self._root = table.absolute().parents[1] if table.absolute().parent.name in _FOLDERS_OF_TABLES else table.parent
        self._places = list(dict.fromkeys(map(str, (self._folder, self._folder / "clips", Path(), self._root))))
        self._last = "", ""

    @cached_property
    def _by_name(self) -> dict[str, list[Path]]:
        found: dict[str, list[Path]] = {}
        for path in find_audio(self._root):
            for name in {path.name, path.stem}:
                found.setdefault(name, []).append(path)
        return found

    def __call__(self, name: str) -> str:
        """A bare name may lie anywhere below the table's corpus. A missing file is reported with the other faults."""
        if name != self._last[0]:
            found = find_file(name, *self._places)
            if found is None and not {"/", "\\"} & set(name) and (paths := self._by_name.get(name)):
                if len(paths) > 1:
                    raise ValueError(f"{name!r} could be {paths[0]} or {paths[1]}. Give its folder too")
                found = str(paths[0])
            self._last = name, found or os.path.join(self._folder, name)
        return self._last[1]


def _rows(path: Path, columns: Columns) -> Iterable[Row]:
    rows = json_rows(path) if suffix_of(path) in JSON_SUFFIXES else table_rows(path, columns.is_header)
    if isinstance(rows, list):
        raise ValueError(f"{path} needs a header row with {NEEDS}. {columns.how_to_name(rows)}")
    return progress_bar(
        rows, f"Reading {path.name}", unit=" rows", leave=False, disable=path.stat().st_size < _LARGE_BYTES
    )


def clips_of_table(path: Path, columns: Columns, default_part: str = "train") -> Iterator[tuple[str, Utterance]]:
    """Each row's part and clip."""
    find = AudioFinder(path)
    for number, record in _rows(path, columns):
        try:
            fields = columns.fields(record)
            name = fields.get("path", "")
            if not (name := str(name.get("path") or "" if isinstance(name, dict) else name).strip()):
                raise ValueError(f"each row needs {NEEDS}. {columns.how_to_name(record)}".removesuffix("."))
            split = str(fields.get("part", "")).strip()
            if (part := part_named(split) if split else default_part) is None:
                raise ValueError(f"the split {split!r} is not train, validation or test")
            yield part, columns.clip(record, fields, find(name))
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}.") from None


def read_tables(tables: dict[Path, str], reading: Reading) -> Listing:
    """`tables` gives each one's part, for the rows that do not name their own."""
    parts: Parts = {}
    are_labels = True
    for path, default_part in tables.items():
        columns = Columns(path, reading)
        for part, clip in clips_of_table(path, columns, default_part):
            parts.setdefault(part, []).append(clip)
        are_labels &= columns.are_labels
    if tables and not parts:
        raise ValueError(f"{next(iter(tables))} lists no clips.")
    return Listing(parts, are_labels)


def _tables_in(folder: Path) -> dict[Path, str]:
    found = [
        path
        for path in sorted(folder.iterdir())
        if path.is_file() and not is_hidden(path) and path.stem not in _OTHER_FILES
        if suffix_of(path) in (".csv", ".tsv", *JSON_SUFFIXES)
    ]
    chosen = {
        path: part for path in found if (part := part_named(path.name.partition(".")[0]) or part_named(path.stem))
    }
    if len(chosen) < 2:
        # Common Voice's small releases have only this one of their lists of good clips.
        lone = [path for path in found if path.name == "validated.tsv"] * (not chosen) or list(chosen)
        lone = lone or [path for path in found if suffix_of(path) != ".json" or "manifest" in path.stem]
        if len(lone) > 1:
            raise ValueError(f"{folder} holds several manifests. Pass one, or name them train, dev and test.")
        chosen = dict.fromkeys(lone, "train")
    if chosen and (others := [path.name for path in found if path not in chosen]):
        notice(f"{folder}: reading {', '.join(path.name for path in chosen)}, and not {', '.join(others)}.")
    return chosen


def _by_folders(listing: Listing, table: Path) -> Listing:
    """A lone ``metadata`` file is Hugging Face's, whose clips may lie in folders that are named for their parts."""
    parts: Parts = {}
    for clip in listing.parts["train"]:
        folders = Path(os.path.relpath(clip.audio.file, table.parent)).parts[:-1]
        parts.setdefault(part_or_name(folders), []).append(clip)
    return listing._replace(parts=without_other_names(parts)) if "train" in parts else listing


def read_manifests(place: Path, reading: Reading) -> Listing:
    """One manifest; or a folder with one, or with several named like train, dev and test, perhaps in ``meta/``."""
    if place.is_file():
        if suffix_of(place) == ".parquet":
            return Listing({})
        if suffix_of(place) not in TABLE_SUFFIXES + JSON_SUFFIXES:
            raise ValueError(f"{place} is not a folder, nor a CSV, JSON or parquet file. Save a workbook as CSV.")
        tables = {place: "train"}
    else:
        folders = (folder for folder in (place, *(place / name for name in _FOLDERS_OF_TABLES)) if folder.is_dir())
        tables = next(filter(None, map(_tables_in, folders)), {})
    listing = read_tables(tables, reading)
    if len(tables) == 1 and (table := next(iter(tables))).stem == "metadata" and list(listing.parts) == ["train"]:
        return _by_folders(listing, table)
    return listing
