"""Writing feature files piece by piece: NumPy, HTK and Kaldi archives."""

import os
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._files.paths import atomic_path

_HTK_USER_KIND = 9
_NPY_HEADER_BYTES = 128


def _write_matrix(file: BinaryIO, header: Callable[[int], bytes], pieces: Iterable[np.ndarray], dtype: str) -> None:
    """The pieces are ``(frames, features)``. The header, of fixed size, is filled in once they are counted."""
    start, frames = file.tell(), 0
    file.write(header(0))
    for piece in pieces:
        file.write(piece.astype(dtype, order="C").tobytes())
        frames += len(piece)
    end = file.tell()
    file.seek(start)
    file.write(header(frames))
    file.seek(end)


def write_npy(path: Path, pieces: Iterable[np.ndarray], n_features: int) -> None:
    def header(frames: int) -> bytes:
        text = repr({"descr": "<f4", "fortran_order": False, "shape": (frames, n_features)})
        size = _NPY_HEADER_BYTES - 10
        return np.lib.format.magic(1, 0) + struct.pack("<H", size) + text.ljust(size - 1).encode() + b"\n"

    with atomic_path(path) as temporary, temporary.open("wb") as file:
        _write_matrix(file, header, pieces, "<f4")


def write_htk(path: Path, pieces: Iterable[np.ndarray], n_features: int, hop_seconds: float, kind: int | None) -> None:
    def header(frames: int) -> bytes:
        return struct.pack(">iiHH", frames, round(hop_seconds * 1e7), 4 * n_features, kind or _HTK_USER_KIND)

    with atomic_path(path) as temporary, temporary.open("wb") as file:
        _write_matrix(file, header, pieces, ">f4")


@contextmanager
def ark_writer(
    path: Path, n_features: int, may_be_empty: bool = False
) -> Iterator[Callable[[str, Iterable[np.ndarray]], None]]:
    """Gives a function that appends one matrix, or nothing if its pieces fail. An .scp index is written beside."""

    def header(frames: int) -> bytes:
        # Kaldi wants an empty matrix to have no columns either.
        return b"\0BFM " + struct.pack("<bibi", 4, frames, 4, n_features if frames else 0)

    def append(key: str, pieces: Iterable[np.ndarray]) -> None:
        start = archive.tell()
        offset = start + archive.write(os.fsencode(f"{key} "))
        try:
            _write_matrix(archive, header, pieces, "<f4")
        except Exception:
            archive.seek(start)
            archive.truncate()
            raise
        index.write(os.fsencode(f"{key} {path.absolute()}:{offset}\n"))

    with (
        atomic_path(path.with_suffix(".scp")) as index_path,
        atomic_path(path) as archive_path,
        index_path.open("wb") as index,
        archive_path.open("wb") as archive,
    ):
        yield append
        if not (archive.tell() or may_be_empty):
            raise ValueError(f"No input could be read, so {path} was not written.")
