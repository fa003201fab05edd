"""Keeps a command from writing over a file that it read, or that no command wrote.

A ledger in the cache folder holds a digest of the name and the contents of every file that a command wrote. So outputs
may be moved, their folder holds nothing else, and a file that was edited since is the user's again.
"""

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .cache import cache_folder, private_cache_folder


def _identity(path: str | os.PathLike[str]) -> int:
    """The same for every name of a file."""
    status = os.stat(path)  # noqa: PTH116 (it runs for every clip of a corpus)
    return status.st_dev << 128 | status.st_ino


def _entry(name: str, contents: Path) -> bytes:
    with contents.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.sha256(os.fsencode(name) + b"\0")).hexdigest()[:32].encode()


class Guard:
    """With `overwrite` it replaces any file but one that was read. `remedy` says how to ask for that."""

    def __init__(self, overwrite: bool, remedy: str) -> None:
        self._overwrite, self._remedy = overwrite, remedy
        self._read: set[int] = set()
        self._ledger: dict[str, set[bytes]] = {}
        self._own_folders: set[Path] = set()
        self._unfinished: dict[Path, list[str]] = {}

    def unfinished_in(self, folder: Path) -> list[str]:
        """The temporary files that lay there when this command first wrote to it, as a killed one leaves them."""
        if folder not in self._unfinished:
            self._unfinished[folder] = [path.name for path in folder.glob(".*.partial")]
        return self._unfinished[folder]

    def _was_written(self, entry: bytes) -> bool:
        """The ledger is 256 files, so that a command with one output reads little of it."""
        if (page := entry[:2].decode()) not in self._ledger:
            known = set[bytes]()
            with suppress(OSError, RuntimeError):
                known.update((cache_folder() / "written" / page).read_bytes().split())
            self._ledger[page] = known
        return entry in self._ledger[page]

    def refuse_if_read(self, target: Path) -> None:
        if target.exists() and target.parent not in self._own_folders and _identity(target) in self._read:
            raise FileExistsError(f"Writing {target} would overwrite an input. Choose another --out.")

    def check(self, target: Path, new_entry: bytes | None = None) -> None:
        self.refuse_if_read(target)
        if self._overwrite or target.parent in self._own_folders or not target.exists():
            return
        if (entry := _entry(target.name, target)) != new_entry and not self._was_written(entry):
            raise FileExistsError(
                f"{target} exists, and torchcep did not write it here, or it has been changed since. Choose another "
                f"name, or pass {self._remedy}."
            )

    def admit(self, target: Path, contents: Path) -> None:
        """Checks and records the `contents` that are about to take the target's place."""
        if target.parent in self._own_folders:
            return
        self.check(target, entry := _entry(target.name, contents))
        if not self._was_written(entry):
            self._ledger[page := entry[:2].decode()].add(entry)
            # Without a ledger, the next command only refuses more. A short append is safe beside other processes.
            with suppress(OSError, RuntimeError), (private_cache_folder("written") / page).open("ab") as file:
                file.write(entry + b"\n")


# Not a context variable, since a command's worker threads must see it.
_active: Guard | None = None


def active_guard() -> Guard | None:
    return _active


@contextmanager
def guarding(overwrite: bool) -> Iterator[None]:
    """Meanwhile `atomic_path` guards every file that the process writes."""
    global _active
    previous, _active = _active, Guard(overwrite, "--overwrite")
    try:
        yield
    finally:
        _active = previous


def note_read(path: str | os.PathLike[str]) -> None:
    if _active is not None:
        with suppress(OSError):
            _active._read.add(_identity(path))


def check_replaceable(targets: Iterable[Path]) -> None:
    """Refuses before any work is done, or any of several files is written."""
    if _active is not None:
        for target in filter(Path.is_file, targets):
            _active.check(target)


def take_over(folder: Path) -> None:
    """For a run's folder, which its record marks as ours. A run reads and rewrites the files there."""
    if _active is not None:
        _active._own_folders.add(folder)
