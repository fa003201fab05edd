"""Hugging Face's datasets on disk: audio folders, and parquet files."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ...._files.paths import atomic_path, cache_folder
from ....io.finding import is_hidden
from ...config import Reading
from .columns import NEEDS, Columns
from .corpus import Listing, Parts, Utterance, at_least_train, part_named
from .manifests import AudioFinder, read_tables

_ROWS_AT_ONCE = 64


def _found(folder: Path, depths: range, pattern: str) -> list[Path]:
    paths = sorted(path for depth in depths for path in folder.glob("*/" * depth + pattern))
    return [path for path in paths if not any(is_hidden(Path(name)) for name in path.relative_to(folder).parts)]


def _part_of(path: Path, folder: Path) -> str:
    names = path.name.partition(".")[0], *reversed(path.relative_to(folder).parts[:-1])
    return next(filter(None, map(part_named, names)), "train")


def read_audio_folder(folder: Path, reading: Reading) -> Listing:
    """A ``metadata.csv`` or ``.jsonl`` in each of some subfolders, which may be named for the parts."""
    tables = [path for name in ("metadata.csv", "metadata.jsonl") for path in _found(folder, range(1, 3), name)]
    listing = read_tables({path: _part_of(path, folder) for path in tables}, reading)
    return listing._replace(parts=at_least_train(listing.parts))


def read_parquet(place: Path, reading: Reading) -> Listing:
    """One file, or those below a folder, each named or placed for its part."""
    paths = _found(place, range(4), "*.parquet") if place.is_dir() else [place] * (place.suffix.lower() == ".parquet")
    parts: Parts = {}
    are_labels = True
    for path in paths:
        table = ParquetTable(path, reading)
        for part, clip in table.clips(_part_of(path, place) if place.is_dir() else "train"):
            parts.setdefault(part, []).append(clip)
        are_labels &= table.are_labels
    return Listing(at_least_train(parts), are_labels)


class ParquetTable:
    """Audio that is embedded is written once to the cache folder, since a clip must be readable by itself."""

    def __init__(self, path: Path, reading: Reading, needs_text: bool = True) -> None:
        import pyarrow
        from pyarrow import parquet

        try:
            self._file = parquet.ParquetFile(path)
        except pyarrow.ArrowException as error:
            raise ValueError(f"{path} is damaged, or is no parquet file ({error}).") from None
        schema, status = self._file.schema_arrow, path.stat()
        embedded = next(
            (field.name for field in schema if "bytes" in str(field.type) or "binary" in str(field.type)), None
        )
        if embedded and "path" not in reading.columns:
            reading = Reading(**{**vars(reading), "columns": {**reading.columns, "path": embedded}})
        # The times beside embedded audio are those in its source.
        self._path, self._columns = path, Columns(path, reading, needs_text=needs_text, is_cut_already=bool(embedded))
        if not self._columns.is_header(schema.names):
            raise ValueError(f"{path} needs {NEEDS}. {self._columns.how_to_name(schema.names)}")
        features = json.loads((schema.metadata or {}).get(b"huggingface", "{}")).get("info", {}).get("features", {})
        self._class_names = {
            name: kind["names"] for name, kind in features.items() if isinstance(kind, dict) and "names" in kind
        }
        identity = ascii((str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        self._unpacked = cache_folder() / "parquet" / hashlib.sha256(identity.encode()).hexdigest()[:16]

    @property
    def are_labels(self) -> bool:
        text = self._columns.roles(tuple(self._file.schema_arrow.names)).get("text")
        return self._columns.are_labels or text in self._class_names

    def clips(self, default_part: str) -> Iterator[tuple[str, Utterance]]:
        records = (record for batch in self._file.iter_batches(_ROWS_AT_ONCE) for record in batch.to_pylist())
        find, total = AudioFinder(self._path), self._file.metadata.num_rows
        for number, record in enumerate(
            tqdm(records, f"Reading {self._path.name}", total, False, unit=" rows", delay=1), 1
        ):
            try:
                for column, names in self._class_names.items():
                    # -1 is a class that is withheld.
                    record[column] = dict(enumerate(names)).get(record[column], "")
                fields = self._columns.fields(record)
                audio = fields.get("path")
                name, data = (audio.get("path"), audio.get("bytes")) if isinstance(audio, dict) else (audio, None)
                if isinstance(name, bytes):
                    name, data = None, name
                if data is None and not name:
                    raise ValueError("it has no audio")
                clip = self._columns.clip(
                    record, fields, find(str(name)) if data is None else self._unpack(number, data)
                )
            except ValueError as error:
                raise ValueError(f"{self._path}, row {number}: {error}.") from None
            if data is not None and clip.name is None:
                clip = clip._replace(name=f"{self._path.stem}/{number}")
            yield part_named(str(fields.get("part", ""))) or default_part, clip

    def _unpack(self, number: int, data: Any) -> str:
        # The folder's name is the clip's speaker where there is none, so it must not depend on the machine.
        file = self._unpacked / self._path.stem / f"{number}.audio"
        if not file.is_file():
            with atomic_path(file) as temporary:
                temporary.write_bytes(data)
        return str(file)
