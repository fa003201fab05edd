"""Opening an audio file so that it gives the same samples however it is read, or is refused.

Plain samples and FLAC are read from any place. Every other codec remembers what came before, and no seek restores that
exactly, so it is decoded from the start. libsndfile decodes what it reads rightly, and FFmpeg the rest.
"""

import functools
import re
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ..._files import scratch
from ..._files.guard import note_read
from .base import Decoder, UndecodableError
from .libsndfile import Libsndfile

__all__ = ["Decoder", "UndecodableError", "opened"]

_SEARCHED_BYTES = 2**20
# Eight of the first bytes, which are the same in all files of a kind.
_SIGNATURE = re.compile(
    rb"(?s)(?:(?:RIF[FX]|RF64|FORM)....|....(?=ftyp)|(?=riff|caff|fLaC|TTA1|\.snd|NIST|Crea))(.{8})"
)


@contextmanager
def opened(path: Path) -> Iterator[Decoder]:
    if not path.is_file():
        raise UndecodableError("there is no such file")
    if path.suffix.lower() in (".raw", ".pcm"):
        raise UndecodableError("it has no header that gives its rate and encoding; convert it to WAV")
    note_read(path)
    with path.open("rb") as file, ExitStack() as held:
        if not (head := file.read(1024)):
            raise UndecodableError("the file is empty")
        status = path.stat()
        if _begins_again(path, head, status.st_size, status.st_mtime_ns):
            raise UndecodableError("it was joined from several files. Join their audio with ffmpeg or sox instead")
        if re.match(rb"NIST_1A.*[ua]-?law,embedded-shorten", head, re.DOTALL):
            yield _through_sph2pipe(path, held)
        elif (decoder := Libsndfile.open(path, head, held)) and not decoder.is_in_doubt:
            yield decoder
        else:
            # Most corpora never need PyAV, which is slow to import.
            from .ffmpeg import FFmpeg, is_unbroken

            yield decoder if decoder and is_unbroken(file, decoder) else FFmpeg(file, held)


@functools.lru_cache(256)
def _begins_again(path: Path, head: bytes, size: int, modified: int) -> bool:
    """Whether a second file follows, in a format of which the libraries would read only the first."""
    if (signature := _SIGNATURE.match(head)) is None:
        return False
    # Only what lies past a plain WAV's stated size is searched, so that a late segment of a long one is read at once.
    stated = int.from_bytes(head[4:8], "little") if head.startswith(b"RIFF") else 0
    with path.open("rb") as file:
        for place in range(max(stated - 64, signature.end()), size, _SEARCHED_BYTES):
            file.seek(place)
            if signature[1] in file.read(_SEARCHED_BYTES + 8):
                return True
    return False


def _through_sph2pipe(path: Path, held: ExitStack) -> Decoder:
    """Only this program, from the makers of those corpora, knows shorten's form for telephone speech."""
    if (program := shutil.which("sph2pipe")) is None:
        raise UndecodableError(
            "it holds mu-law or A-law under shorten. Install sph2pipe, which reads that, on the PATH"
        )
    plain = scratch.temporary_folder() / "plain.wav"
    held.callback(scratch.release, plain.parent)
    with plain.open("wb") as output:
        command = [program, "-p", "-f", "wav", str(path.absolute())]
        result = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=output, stderr=subprocess.PIPE)
    if result.returncode:
        raise UndecodableError(f"sph2pipe failed on it ({result.stderr.decode(errors='replace').strip()})")
    decoder = held.enter_context(opened(plain))
    # Each segment would run the program again.
    decoder.seeks = False
    return decoder
