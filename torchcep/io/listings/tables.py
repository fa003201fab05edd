"""The rows of CSV, TSV and JSON files, also as spreadsheets save them."""

import csv
import functools
import itertools
import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..._files.paths import lines_of, read_text

TABLE_SUFFIXES, JSON_SUFFIXES = (".csv", ".tsv", ".txt"), (".jsonl", ".ndjson", ".json")
_DELIMITERS = ",;\t|"
_MOST_LINES_OF_TITLE = 20

# Its line, and its cells by column.
Row = tuple[int, dict[str, Any]]


def suffix_of(path: Path) -> str:
    """Without any ``.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


@functools.lru_cache(256)
def key_of(column: str) -> str:
    return re.sub(r"[\s\-\[\]()]+", "_", column.strip().lower()).strip("_")


def _find_header(text: str, is_header: Callable[[list[str]], bool]) -> tuple[int, str] | None:
    """Its place and its delimiter. A title may precede it."""
    for place, line in enumerate(itertools.islice(lines_of(text), _MOST_LINES_OF_TITLE)):
        for delimiter in sorted(_DELIMITERS, key=lambda delimiter: delimiter not in line):
            if is_header([cell.strip(' "\n') for cell in line.split(delimiter)]):
                return place, delimiter
    return None


def _cells(text: str, place: int, delimiter: str, quoting: Any) -> Iterator[tuple[int, list[str]]]:
    lines = itertools.islice(lines_of(text), place, None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True, quoting=quoting)
    try:
        for row in reader:
            # A cell with a line break and a whole row's delimiters has swallowed a row.
            if any("\n" in cell and cell.count(delimiter) >= len(row) - 1 > 0 and _holds_a_file(cell) for cell in row):
                raise csv.Error("it reaches over other rows")
            yield place + reader.line_num, list(map(_unquoted, row)) if quoting == csv.QUOTE_NONE else row
    except csv.Error as error:
        raise ValueError(f"line {place + reader.line_num}: a quote is unclosed or misplaced ({error})") from None


def _unquoted(cell: str) -> str:
    """Some of Common Voice's sentences have passed through a CSV writer, as only their doubled quotes show."""
    return cell[1:-1].replace('""', '"') if re.fullmatch(r'"[^"]*(?:""[^"]*)+"', cell) else cell


def _holds_a_file(cell: str) -> bool:
    return "\t" in cell or re.search(r"\w\.[A-Za-z]\w{1,3}\b", cell.partition("\n")[2]) is not None


def _quoting(text: str, place: int, delimiter: str) -> Any:
    """Programs put no quotes around text between tabs or bars, so there a quote may be part of the speech."""
    header = next(itertools.islice(lines_of(text), place, None))
    if delimiter in ",;" or '"' not in text or '"' in header:
        return csv.QUOTE_MINIMAL
    try:
        # Only Common Voice has this column.
        is_quoted = all("up_votes" not in row for _, row in _cells(text, place, delimiter, csv.QUOTE_MINIMAL))
        return csv.QUOTE_MINIMAL if is_quoted else csv.QUOTE_NONE
    except ValueError:
        return csv.QUOTE_NONE


def table_rows(path: Path, is_header: Callable[[list[str]], bool]) -> Iterator[Row] | list[str]:
    """The rows below the header; or, if there is none, the cells of the first line that has several."""
    text = read_text(path)
    if (found := _find_header(text, is_header)) is None:
        lines = (re.split(f"[{_DELIMITERS}]", line.strip()) for line in itertools.islice(lines_of(text), 3))
        return next((cells for cells in lines if sum(map(bool, cells)) > 1), [])
    return _rows_below_header(path, text, *found)


def _rows_below_header(path: Path, text: str, place: int, delimiter: str) -> Iterator[Row]:
    try:
        rows = _cells(text, place, delimiter, _quoting(text, place, delimiter))
        number, header = next(rows)
        names = [key_of(name) for name in header if name.strip()]
        if len(set(names)) < len(names):
            raise ValueError(f"line {number}: the header names a column twice: {header}")
        for number, row in rows:
            if not "".join(row).strip() or row == header or (row[0].startswith("#") and len(row) < len(header)):
                continue
            if any(cell.strip() for cell in row[len(header) :]):
                raise ValueError(
                    f"line {number}: the cells do not line up with the {len(header)} columns. "
                    f"Put text that holds {delimiter!r} in quotes"
                )
            yield number, dict(itertools.zip_longest(header, row[: len(header)]))
    except ValueError as error:
        raise ValueError(f"{path}, {error}.") from None


def json_rows(path: Path) -> Iterator[Row]:
    """One object a line; or one list of objects; or one object of them by their ids, as SpeechBrain writes."""
    text = read_text(path)
    if (whole := _as_one_document(text)) is not None:
        yield from enumerate(whole, 1)
        return
    for number, line in enumerate(lines_of(text), 1):
        if (line := line.strip()) and not line.startswith(("#", "//")):
            try:
                record = json.loads(line)
            except (json.JSONDecodeError, RecursionError) as error:
                raise ValueError(f"{path}, line {number}: each line must be one JSON object ({error}).") from None
            if not isinstance(record, dict):
                raise ValueError(f"{path}, line {number}: each line must be one JSON object.")
            yield number, record


def _as_one_document(text: str) -> list[dict[str, Any]] | None:
    try:
        whole = json.loads(text)
    except (json.JSONDecodeError, RecursionError):
        return None
    if isinstance(whole, dict):
        by_id = all(isinstance(record, dict) for record in whole.values())
        return [{"id": key, **record} for key, record in whole.items()] if by_id else [whole]
    return whole if isinstance(whole, list) and all(isinstance(record, dict) for record in whole) else None
