"""Reading text as people save it, and writing files whole or not at all."""

import gzip
import hashlib
import os
import re
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .encodings import decoded
from .guard import Guard, active_guard, note_read

StrPath = str | os.PathLike[str]

_GZIP_MARK = b"\x1f\x8b"


def read_text(path: StrPath) -> str:
    """With any line ends and encoding, and also under gzip."""
    note_read(path)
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


def _mark_of(target: Path) -> str:
    """The start of its temporary files' names. The name itself may be too long to add to."""
    return "." + hashlib.sha256(os.fsencode(target.name)).hexdigest()[:12]


@contextmanager
def atomic_path(path: StrPath, guard: Guard | None = None, *, is_cache: bool = False) -> Iterator[Path]:
    """A temporary path, which replaces `path` only if the block succeeds.

    Within a command, its guard must agree, unless the file `is_cache`.
    """
    target, guard = Path(path), None if is_cache else guard or active_guard()
    if target.exists() and not target.is_file():
        raise IsADirectoryError(f"{target} is a folder or a device, so it cannot be written as a file.")
    target.parent.mkdir(parents=True, exist_ok=True)
    if guard is not None:
        for name in guard.unfinished_in(target.parent):
            if name.startswith(_mark_of(target)):
                target.with_name(name).unlink(missing_ok=True)
    temporary = target.with_name(f"{_mark_of(target)}-{uuid.uuid4().hex[:12]}.partial")
    try:
        yield temporary
        if guard is not None:
            guard.admit(target, temporary)
        temporary.replace(target)
    except OSError as error:
        # A full disk names no file, and the temporary name would mean nothing.
        if error.strerror and error.filename in (None, str(temporary)):
            raise OSError(error.errno, error.strerror, str(target)) from error
        raise
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: StrPath, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def write_bytes(path: StrPath, contents: bytes, guard: Guard | None = None, *, is_cache: bool = False) -> None:
    with atomic_path(path, guard, is_cache=is_cache) as temporary:
        temporary.write_bytes(contents)
