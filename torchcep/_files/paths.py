"""Reading text as people save it, and writing files whole or not at all."""

import gzip
import hashlib
import os
import re
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .encodings import decoded

StrPath = str | os.PathLike[str]

_GZIP_MARK = b"\x1f\x8b"


def read_text(path: StrPath) -> str:
    """With any line ends and encoding, and also under gzip."""
    data = Path(path).read_bytes()
    if data.startswith(_GZIP_MARK):
        try:
            data = gzip.decompress(data)
        except (OSError, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is damaged: {error}.") from None
    return decoded(data, path).replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def lines_of(text: str) -> Iterator[str]:
    """One at a time, with their ends: a manifest may be too large to hold twice."""
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def read_lines(path: StrPath) -> list[tuple[int, str]]:
    """The numbered lines that are not blank, trimmed."""
    return [(number, line.strip()) for number, line in enumerate(lines_of(read_text(path)), 1) if line.strip()]


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchcep"


def _mark_of(target: Path) -> str:
    """The start of its temporary files' names. The name itself may be too long to add to."""
    return "." + hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]


def remove_unfinished(targets: Iterable[Path]) -> None:
    """Deletes what `atomic_path` had begun for these files when its process was killed.

    Other temporary files stay, since another process may be writing to the same folder.
    """
    unfinished: dict[Path, list[Path]] = {}
    for target in targets:
        if target.parent not in unfinished:
            unfinished[target.parent] = list(target.parent.glob(".*.partial"))
        for path in unfinished[target.parent]:
            if path.name.startswith(_mark_of(target)):
                path.unlink(missing_ok=True)


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """A temporary path, which replaces `path` only if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder, so it cannot be written as a file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f"{_mark_of(target)}-{uuid.uuid4().hex[:12]}.partial")
    try:
        yield temporary
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: StrPath, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_bytes(path: StrPath, contents: bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(contents)
