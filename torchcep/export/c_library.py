"""Writing a front-end beside the sources of the C library, once that library has shown that it runs it rightly."""

import ctypes
from ctypes import byref, c_char_p, c_int64, c_size_t, c_void_p
from pathlib import Path

import torch
from torch import Tensor

from .._files.guard import Guard, active_guard
from .._files.paths import StrPath, write_bytes
from ..core.base import BaseFrontEnd
from ..core.inspection import frames_last, require_standard_layout
from ..ops.kernels.cpu import native
from .checking import difference_from_eager, for_inference, probe_batch
from .tcep import encode

FRONTEND_FILE = "frontend.tcep"
_PROJECT = Path(__file__).parents[1] / "csrc"


def to_c(frontend: BaseFrontEnd, folder: StrPath, *, audio: Tensor | None = None, overwrite: bool = False) -> float:
    """Writes a front-end as ``frontend.tcep``, with a CMake project for the C library that runs it.

    It takes the front-end in eval mode and in float32, and first checks the file in that library. The folder also gets
    ``torchcep.h``, an example in C, and a wrapper and a page for WebAssembly.

    Args:
        frontend: A front-end that does not have another tool's layout. It is not changed.
        folder: Where the files go. It replaces those that an earlier export wrote, unless they were changed since.
        audio: One clip, ``(samples,)``, at the front-end's rate, to check on. By default it is 4 s of swelling noise.
        overwrite: Replaces other files of the same names too. By default it does not.

    Returns:
        The largest difference from the front-end itself.

    Raises:
        ValueError: If a stage has no C++ code, or if the features differ by more than `to_onnx` allows.
        FileExistsError: If it would replace a file that no export wrote.
    """
    if not isinstance(frontend, BaseFrontEnd):
        raise TypeError(
            f"to_c takes a front-end, not {type(frontend).__name__}. The same file serves clips and streams."
        )
    if native.missing is not None:
        raise RuntimeError(f"The front-end cannot be checked in C: {native.missing}.")
    layer = for_inference(require_standard_layout(frontend, "The C library"))
    waveform, lengths = probe_batch(layer, audio)
    contents = encode(layer)
    features, frames = _computed_in_c(contents, waveform, lengths)
    difference = difference_from_eager(layer, waveform, lengths, frames_last(layer, features), frames, "The C library")
    guard = active_guard() or Guard(overwrite, "overwrite=True")
    _write(Path(folder), {FRONTEND_FILE: contents, **_project_files()}, guard)
    return difference


def _project_files() -> dict[str, bytes]:
    paths = *_PROJECT.glob("*.*"), *_PROJECT.glob("src/*/*")
    return {path.relative_to(_PROJECT).as_posix(): path.read_bytes() for path in paths}


def _write(folder: Path, files: dict[str, bytes], guard: Guard) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, and the C library needs a folder.")
    for name, contents in files.items():
        if (path := folder / name).is_file() and path.read_bytes() != contents:
            guard.check(path)
    for name, contents in files.items():
        write_bytes(folder / name, contents, guard)


def _computed_in_c(contents: bytes, waveform: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """``(batch, features, frames)`` and each item's frames. The Python extension has the C library's functions too."""
    library, opened = ctypes.CDLL(native.kernel.__file__), c_void_p()
    library.torchcep_message.restype = c_char_p
    for function in (library.torchcep_n_features, library.torchcep_count_frames, library.torchcep_compute):
        function.restype = c_int64

    def checked(result: int) -> int:
        if result < 0:
            raise ValueError(f"The C library refuses: {library.torchcep_message(c_int64(result)).decode()}")
        return result

    checked(library.torchcep_open(contents, c_size_t(len(contents)), byref(opened)))
    try:
        most = checked(library.torchcep_count_frames(opened, c_int64(waveform.shape[1])))
        features = waveform.new_zeros(len(waveform), most, library.torchcep_n_features(opened))
        frames = [
            library.torchcep_compute(
                opened, c_void_p(clip.data_ptr()), c_int64(length), c_void_p(out.data_ptr()), c_int64(most)
            )
            for clip, length, out in zip(waveform, lengths.tolist(), features, strict=True)
        ]
    finally:
        library.torchcep_close(opened)
    return features.mT, torch.tensor(list(map(checked, frames)))
