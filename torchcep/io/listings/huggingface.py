"""Hugging Face's datasets on disk: audio folders, and parquet files."""

import dataclasses
import hashlib
import io
import json
import re
import reprlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from ..._files import scratch
from ..._files.guard import note_read
from ..._files.paths import write_bytes
from ..._progress import progress_bar
from ..finding import is_hidden
from .columns import NEEDS, Columns
from .corpus import PARTS, Listing, Parts, Reading, Utterance, part_or_name, settled, without_other_names
from .manifests import AudioFinder, read_tables

_ROWS_AT_ONCE = 64
# Arrow's names for the types that hold a file's bytes, and for those that hold samples.
_BYTES, _SAMPLES = re.compile(r"binary|bytes|list<\w+: u?int8\b"), re.compile(r"\barray: \w*list<")


def _found(folder: Path, depths: range, pattern: str) -> list[Path]:
    paths = sorted(path for depth in depths for path in folder.glob("*/" * depth + pattern))
    return [path for path in paths if not any(is_hidden(Path(name)) for name in path.relative_to(folder).parts)]


def _with_parts(paths: list[Path], folder: Path) -> dict[Path, str]:
    by_name: dict[str, list[Path]] = {}
    for path in paths:
        folders = path.relative_to(folder).parts[:-1]
        # A shard's number, and a table that is only called "metadata", name nothing.
        name = re.sub(r"[-_]?\d+(-of-\d+.*)?$|^metadata$", "", path.name.partition(".")[0])
        part = part_or_name([name, *reversed(folders)])
        by_name.setdefault(part if part in PARTS else Path(*folders, name).as_posix(), []).append(path)
    return dict(sorted((path, part) for part, found in without_other_names(by_name).items() for path in found))


def read_audio_folder(folder: Path, reading: Reading) -> Listing:
    """A ``metadata.csv`` or ``.jsonl`` in each of some subfolders, which may be named for the parts."""
    tables = [path for name in ("metadata.csv", "metadata.jsonl") for path in _found(folder, range(1, 3), name)]
    part_of = _with_parts(tables, folder)
    listing = read_tables({path: part_of[path] for path in tables if path in part_of}, reading)
    return listing._replace(parts=settled(listing.parts))


def read_parquet(place: Path, reading: Reading) -> Listing:
    """One file, or those below a folder, each named or placed for its part."""
    if place.is_dir():
        tables = _with_parts(_found(place, range(4), "*.parquet"), place)
    else:
        tables = {place: "train"} if place.suffix.lower() == ".parquet" else {}
    parts: Parts = {}
    are_labels = True
    for path, default_part in tables.items():
        table = ParquetTable(path, reading)
        for part, clip in table.clips(default_part):
            parts.setdefault(part, []).append(clip)
        are_labels &= table.are_labels
    return Listing(settled(parts), are_labels)


def _embedded_file(audio: Any, record: dict[str, Any], is_bytes: bool) -> bytes | None:
    """The audio that a cell holds, as the bytes of a file. None if the cell only names one."""
    cell = audio if isinstance(audio, dict) else {"bytes" if is_bytes else "array": audio}
    if isinstance(cell.get("bytes"), bytes):
        return cell["bytes"]
    if isinstance(cell.get("bytes"), list):
        return np.array(cell["bytes"]).astype(np.uint8).tobytes()
    if not isinstance(cell.get("array"), list):
        return None
    samples, rate = np.array(cell["array"]), cell.get("sampling_rate", record.get("sampling_rate"))
    if not isinstance(rate, int | float) or not 0 < rate < 2**31 or samples.dtype.kind not in "if" or samples.ndim > 2:
        raise ValueError(f"its audio must be numbers with a 'sampling_rate', not {reprlib.repr(audio)}")
    if samples.dtype.kind == "i" and np.abs(samples).max() > 2**15:
        raise ValueError("its samples are whole numbers beyond 16 bits, whose full scale is unknown")
    # Channels may come first or last, and are the fewer.
    samples = samples.T if samples.ndim == 2 and len(samples) < samples.shape[1] else samples
    scaled = samples / 2**15 if samples.dtype.kind == "i" else samples
    soundfile.write(file := io.BytesIO(), scaled, round(rate), "FLOAT", format="AU")
    return file.getvalue()


class ParquetTable:
    """Audio that is embedded waits in a private folder, since a clip must be readable by itself."""

    def __init__(self, path: Path, reading: Reading, needs_text: bool = True) -> None:
        import pyarrow
        from pyarrow import parquet

        note_read(path)
        try:
            self._file = parquet.ParquetFile(path)
        except pyarrow.ArrowException as error:
            raise ValueError(f"{path} is damaged, or is no parquet file ({error}).") from None
        schema, status = self._file.schema_arrow, path.stat()
        types = {field.name: str(field.type) for field in schema}
        named = Columns(path, reading).roles(tuple(types)).get("path", "")
        candidates = (name for name, kind in types.items() if _BYTES.search(kind) or _SAMPLES.search(kind))
        # A column that is named for audio comes first, since a list of small numbers may also be a mask.
        embedded = named if re.search("list|binary", types.get(named, "")) else next(candidates, None)
        self._is_bytes = bool(_BYTES.search(types.get(embedded or "", "")))
        if embedded and "path" not in reading.columns:
            reading = dataclasses.replace(reading, columns={**reading.columns, "path": embedded})  # type: ignore[type-var]
        # The times beside embedded audio are those in its source.
        self._path, self._columns = path, Columns(path, reading, needs_text=needs_text, is_cut_already=bool(embedded))
        if not self._columns.is_header(schema.names):
            raise ValueError(f"{path} needs {NEEDS}. {self._columns.how_to_name(schema.names)}")
        features = json.loads((schema.metadata or {}).get(b"huggingface", "{}")).get("info", {}).get("features", {})
        self._class_names = {
            name: kind["names"] for name, kind in features.items() if isinstance(kind, dict) and "names" in kind
        }
        identity = ascii((str(path.resolve()), status.st_size, status.st_mtime_ns))
        self._unpacked = hashlib.sha256(identity.encode()).hexdigest()[:16]

    @property
    def are_labels(self) -> bool:
        text = self._columns.roles(tuple(self._file.schema_arrow.names)).get("text")
        return self._columns.are_labels or text in self._class_names

    def clips(self, default_part: str) -> Iterator[tuple[str, Utterance]]:
        records = (record for batch in self._file.iter_batches(_ROWS_AT_ONCE) for record in batch.to_pylist())
        find, total = AudioFinder(self._path), self._file.metadata.num_rows
        for number, record in enumerate(
            progress_bar(records, f"Reading {self._path.name}", total, False, unit=" rows", delay=1), 1
        ):
            try:
                for column, names in self._class_names.items():
                    # -1 is a class that is withheld.
                    record[column] = dict(enumerate(names)).get(record[column], "")
                fields = self._columns.fields(record)
                audio = fields.get("path")
                name = audio.get("path") if isinstance(audio, dict) else audio
                data = _embedded_file(audio, record, self._is_bytes)
                if data is None and not name:
                    raise ValueError("it has no audio")
                clip = self._columns.clip(
                    record, fields, find(str(name)) if data is None else self._unpack(number, data)
                )
            except ValueError as error:
                raise ValueError(f"{self._path}, row {number}: {error}.") from None
            if data is not None and clip.name is None:
                clip = clip._replace(name=f"{self._path.stem}/{number}")
            split = str(fields.get("part", "")).strip()
            yield part_or_name([split]) if split else default_part, clip

    def _unpack(self, number: int, data: bytes) -> str:
        # The folder's name is the clip's speaker where there is none, so it must not depend on the machine.
        file = scratch.shared_folder(self._unpacked) / self._path.stem / f"{number}.audio"
        if not file.is_file():
            write_bytes(file, data, is_cache=True)
        return str(file)
