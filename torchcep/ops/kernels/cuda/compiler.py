"""Compiles CUDA C++ with NVRTC, and keeps the results on disk."""

import contextlib
import hashlib
from collections.abc import Callable
from typing import Any

from cuda.bindings import nvrtc

from ...._files.cache import cache_folder
from ...._files.paths import write_bytes

_OPTIONS = ("--std=c++17", "--device-as-default-execution-space")
_DIGEST_BYTES = 32


def compiled(source: str, architecture: int) -> bytes:
    """What the driver loads on a device of this architecture, such as 80.

    Many processes may compile the same at once: each writes a whole file, and any of them is right.
    """
    key = hashlib.sha256(repr((source, architecture, _OPTIONS, _call(nvrtc.nvrtcVersion))).encode()).hexdigest()
    # A cache that is missing, damaged or read-only costs only time. Without a home there is no folder at all.
    with contextlib.suppress(OSError, RuntimeError):
        stored = (cache_folder() / "kernels" / key).read_bytes()
        if hashlib.sha256(image := stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
            return image
    image = compile_anew(source, architecture)[0]
    with contextlib.suppress(OSError, RuntimeError):
        write_bytes(cache_folder() / "kernels" / key, hashlib.sha256(image).digest() + image, is_cache=True)
    return image


def compile_anew(source: str, architecture: int) -> tuple[bytes, bytes]:
    """The image to load, and its PTX. A device that NVRTC does not know gets the PTX, which its driver finishes."""
    (known,) = _call(nvrtc.nvrtcGetSupportedArchs)
    if architecture < min(known):
        raise RuntimeError(f"this NVRTC compiles for sm_{min(known)} and later, not for sm_{architecture}")
    nearest = max(each for each in known if each <= architecture)
    target = f"sm_{nearest}" if nearest == architecture else f"compute_{nearest}"
    options = [option.encode() for option in (*_OPTIONS, f"--gpu-architecture={target}")]
    (program,) = _call(nvrtc.nvrtcCreateProgram, source.encode(), b"torchcep.cu", 0, [], [])

    def fetch(size_of: Callable[..., Any], read: Callable[..., Any]) -> bytes:
        buffer = bytearray(*_call(size_of, program))
        _call(read, program, buffer)
        return bytes(buffer)

    try:
        if nvrtc.nvrtcCompileProgram(program, len(options), options)[0]:
            log = fetch(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog)
            raise RuntimeError("NVRTC could not compile the kernel: " + log.decode(errors="replace").rstrip("\0"))
        ptx = fetch(nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX)
        return fetch(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN) if nearest == architecture else ptx, ptx
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _call(function: Callable[..., Any], *arguments: Any) -> list[Any]:
    status, *results = function(*arguments)
    if status:
        raise RuntimeError(f"{function.__name__} failed with {status.name}")
    return results
