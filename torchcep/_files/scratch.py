"""Private folders for decoded speech. Each goes with the last process that uses it, or with the next command."""

import atexit
import os
import shutil
import tempfile
import uuid
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from .cache import cache_folder

# By folder: the lock that marks it as in use, and the process that took it. The system frees a dead process's locks.
_held: dict[Path, tuple[FileLock, int]] = {}


def _in_temporary_folder() -> Path:
    # Windows has a temporary folder for each user already.
    return Path(tempfile.gettempdir(), f"torchcep-{os.getuid() if os.name == 'posix' else 'user'}")


def _in_cache() -> Path:
    return cache_folder() / "parquet"


def _locked(root: Path) -> FileLock:
    """Makes the root private, and gives the lock that guards its list of folders."""
    root.mkdir(0o700, parents=True, exist_ok=True)
    if root.is_symlink() or (os.name == "posix" and root.stat().st_uid != os.getuid()):
        raise PermissionError(f"{root} is a link or another user's, so it is not private. Point TMPDIR elsewhere.")
    root.chmod(0o700)
    return FileLock(root / ".lock")


def _is_in_use(folder: Path) -> bool:
    try:
        for mark in folder.glob("*.lock"):
            with FileLock(mark, timeout=0):
                pass
    except Timeout:
        return True
    return False


def _remove_unused(root: Path) -> None:
    for folder in root.iterdir():
        if folder.is_dir() and folder not in _held and not _is_in_use(folder):
            shutil.rmtree(folder, ignore_errors=True)


def _hold(folder: Path) -> Path:
    if folder not in _held:
        with _locked(folder.parent):
            _remove_unused(folder.parent)
            folder.mkdir(exist_ok=True)
            lock = FileLock(folder / f"{uuid.uuid4().hex}.lock", thread_local=False)
            lock.acquire()
            _held[folder] = lock, os.getpid()
    return folder


def temporary_folder() -> Path:
    """A new one, below TMPDIR."""
    return _hold(_in_temporary_folder() / uuid.uuid4().hex)


def shared_folder(name: str) -> Path:
    """One that all processes share while any of them runs. It may be large, so it lies in the cache folder."""
    return _hold(_in_cache() / name)


def release(folder: Path) -> None:
    """A forked process inherits the list of folders, and leaves them to its parent."""
    if folder in _held and _held[folder][1] == os.getpid():
        _held.pop(folder)[0].release()
        if not _is_in_use(folder) and folder.parent == _in_temporary_folder():
            shutil.rmtree(folder, ignore_errors=True)


def held() -> set[Path]:
    return set(_held)


def clear(kept: Collection[Path] = ()) -> None:
    """Releases this process's folders but those `kept`, and removes all that no process holds."""
    for folder in held().difference(kept):
        release(folder)
    for find_root in (_in_temporary_folder, _in_cache):
        # There may be no home, and no temporary folder.
        with suppress(OSError, RuntimeError):
            if (root := find_root()).is_dir():
                with _locked(root):
                    _remove_unused(root)


@atexit.register
def _clear_at_exit() -> None:
    if _held:
        clear()
