"""The work of `extract`: an output of its own for each clip, and the threads that fill them."""

import collections
import re
import tempfile
import unicodedata
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np
import torch

from .._files.guard import check_replaceable, note_read
from .._progress import progress_bar
from ..core.base import BaseFrontEnd
from ..io import features
from ..io.audio import AudioError
from ..io.segments import Reader
from .extraction import extract
from .frontend_names import ForRate
from .inputs import Clip, tell_of_resampling
from .messages import Failures

_BAR = "{percentage:3.0f}%|{bar}| {n:.1f}/{total} files [{elapsed}<{remaining}]"
_BYTES_IN_MEMORY, _FRAMES_AT_ONCE = 2**24, 4096


def with_own_outputs(clips: Iterable[Clip], for_archive: bool, failures: Failures) -> list[Clip]:
    """Without repeats. A clip whose output another has taken is reported."""
    by_output: dict[str, Clip] = {}
    for clip in clips:
        with failures.reporting():
            if not clip.audio.path.is_file():
                raise FileNotFoundError(f"Cannot read {clip.audio.file}: there is no such file or folder.")
            # Some are read only after the first output has been written.
            note_read(clip.audio.file)
            if for_archive:
                # Kaldi's keys end at the first space.
                clip = clip._replace(name=(output := re.sub(r"\s", "_", clip.name)))
            elif Path(clip.name).anchor or ".." in Path(clip.name).parts:
                raise ValueError(f"The key {clip.name!r} of {clip.audio} would be written outside the output folder.")
            else:
                # Some file systems tell neither case nor Unicode forms apart.
                output = unicodedata.normalize("NFC", str(PurePosixPath(clip.name))).casefold()
            first = by_output.setdefault(output, clip).audio
            if first is not clip.audio and not (
                first.path.samefile(clip.audio.file) and first._replace(file="") == clip.audio._replace(file="")
            ):
                raise ValueError(
                    f"{clip.audio} is left out: it and {first} would both be written as {clip.name!r}. Rename one."
                )
    return list(by_output.values())


class Destination:
    """A folder of files, or one archive."""

    def __init__(self, out: Path, form: str, shard: tuple[int, int] | None) -> None:
        self.path, self.form = out, form
        if form != "ark":
            if out.exists() and not out.is_dir():
                raise NotADirectoryError(f"--out {out} is a file, and {form} output needs a folder.")
            out.mkdir(parents=True, exist_ok=True)
            return
        if out.is_dir() or (shard and not out.suffix):
            self.path = out / ("feats.ark" if shard is None else f"feats.{shard[0]}.ark")
        if self.path.suffix.lower() == ".scp":
            raise ValueError(f"--out {out} names the archive, such as feats.ark; its .scp index is written beside it.")
        check_replaceable([self.path, self.path.with_suffix(".scp")])
        if shard:
            self._reserve_for(shard[0])

    def _reserve_for(self, index: int) -> None:
        """Jobs that were all given one name would overwrite each other, and all seem to succeed."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        marker = self.path.with_name(f".{self.path.name}.shard")
        try:
            with marker.open("x") as file:
                file.write(str(index))
        except FileExistsError:
            if marker.read_text() != str(index):
                raise FileExistsError(
                    f"{self.path} belongs to another shard. Put the job's number in --out, or give a folder. "
                    f"To use the name anew, delete {marker}."
                ) from None

    def write_file(self, name: str, pieces: Iterable[np.ndarray], frontend: BaseFrontEnd) -> None:
        path = self.path / f"{name}.{self.form}"
        if self.form == "npy":
            features.write_npy(path, pieces, frontend.n_features)
        else:
            header = frontend.output_hop_length / frontend.sample_rate, getattr(frontend, "parameter_kind", None)
            features.write_htk(path, pieces, frontend.n_features, *header)


def _spooled(pieces: Iterable[np.ndarray]) -> IO[bytes]:
    """An archive is written in order, so a clip waits its turn: in memory, or on disk if it is long."""
    with ExitStack() as on_failure:
        spool = on_failure.enter_context(tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY))
        spool.writelines(piece.astype(np.float32).tobytes() for piece in pieces)
        on_failure.pop_all()
    return spool


def _unspooled(spool: IO[bytes], n_features: int) -> Iterator[np.ndarray]:
    with spool:
        spool.seek(0)
        while data := spool.read(4 * n_features * _FRAMES_AT_ONCE):
            yield np.frombuffer(data, np.float32).reshape(-1, n_features)


@contextmanager
def _threads(jobs: int) -> Iterator[ThreadPoolExecutor]:
    """Decoding and the kernels release the interpreter's lock. With several jobs, each gets one of torch's threads."""
    torch_threads, pool = torch.get_num_threads(), ThreadPoolExecutor(jobs)
    torch.set_num_threads(torch_threads if jobs == 1 else 1)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(torch_threads)


def _in_order(
    work: Callable[[Clip], IO[bytes] | None], clips: list[Clip], jobs: int
) -> Generator[Future[IO[bytes] | None], None, None]:
    """It runs only a little ahead, so that memory does not grow with the number of clips."""
    pending: collections.deque[Future[IO[bytes] | None]] = collections.deque()
    with _threads(jobs) as pool:
        for clip in clips:
            pending.append(pool.submit(work, clip))
            if len(pending) > 2 * jobs:
                yield pending.popleft()
        yield from pending


def write_features(
    clips: list[Clip], for_rate: ForRate, destination: Destination, jobs: int, failures: Failures
) -> int:
    """Returns how many clips were written."""
    n_features, failed_before, is_stopped = for_rate(16000).n_features, failures.count, False
    reader = Reader((clip.audio for clip in clips), once=True)

    def counted(blocks: Iterable[np.ndarray], samples: float) -> Iterator[np.ndarray]:
        for block in blocks:
            if is_stopped:
                raise InterruptedError
            yield block
            # The bar moves within a file, which may be hours long.
            bar.update(max(min(0.99 * len(block) / max(samples, len(block), 1) / jobs, len(clips) - bar.n - 0.01), 0))

    def work(clip: Clip) -> IO[bytes] | None:
        rate, seconds = reader.rate(clip.audio)
        frontend = for_rate(rate)
        tell_of_resampling(rate, frontend.sample_rate)
        samples = ((clip.audio.end or seconds or np.inf) - clip.audio.start) * frontend.sample_rate
        pieces = extract(frontend, counted(reader.blocks(clip.audio, frontend.sample_rate), samples))
        try:
            if destination.form == "ark":
                return _spooled(pieces)
            destination.write_file(clip.name, pieces, frontend)
        except (ValueError, OSError) as error:
            raise (
                error
                if isinstance(error, AudioError)
                else ValueError(f"Cannot extract {clip.audio}: {str(error).rstrip('.')}.")
            ) from None
        return None

    with ExitStack() as held:
        if destination.form == "ark":
            append = held.enter_context(features.ark_writer(destination.path, n_features, may_be_empty=not clips))
        bar = held.enter_context(progress_bar(total=len(clips), unit="file", bar_format=_BAR, disable=not clips))
        results = held.enter_context(closing(_in_order(work, clips, jobs)))
        try:
            for done, (clip, result) in enumerate(zip(clips, results, strict=True), 1):
                with failures.reporting(clip.key):
                    if (spool := result.result()) is not None:
                        append(clip.name, _unspooled(spool, n_features))
                bar.update(done - bar.n)
        finally:
            is_stopped = True
    return len(clips) - (failures.count - failed_before)
