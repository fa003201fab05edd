"""Write the features of audio files."""

import re
import unicodedata
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

import numpy as np
from tqdm import tqdm

from ..core.base import BaseFrontEnd
from ..io import features
from ..io.audio import AudioError, Excerpt, find_audio, read_blocks
from ..io.extraction import extract
from ..io.lists import read_entries, resolve_scp_entry
from . import frontend_names
from .messages import ResamplingNotice, warn

Writer = Callable[[str, Iterable[np.ndarray]], None]

_BAR = "{percentage:3.0f}%|{bar}| {n:.1f}/{total} files [{elapsed}<{remaining}]"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help="audio files, folders, or wav.scp lists")
    parser.add_argument("--frontend", required=True, metavar="NAME_OR_FILE", help=frontend_names.HELP)
    parser.add_argument("--out", required=True, type=Path, metavar="PATH", help="a folder; for ark, the archive")
    parser.add_argument("--format", choices=("npy", "ark", "htk"), default="npy")
    parser.add_argument("--channel", type=int, help="the channel to use, from 0 (default: their mean)")


class _Plan:
    """Gives each input an output name of its own. What cannot be done is reported, and the rest goes on."""

    def __init__(self, for_archive: bool) -> None:
        self.jobs: dict[str, tuple[str, Path]] = {}
        self.failures = 0
        self._for_archive = for_archive

    @contextmanager
    def reporting(self, path: Path | None = None) -> Iterator[None]:
        try:
            yield
        except (ValueError, OSError) as error:
            self.failures += 1
            warn(error if path is None or isinstance(error, AudioError) else f"Cannot extract {path}: {error}.")

    def add_input(self, place: Path) -> None:
        if place.is_dir():
            if not (paths := find_audio(place)):
                raise ValueError(f"The folder {place} holds no audio files.")
            for path in paths:
                with self.reporting():
                    self._add(path.relative_to(place).with_suffix("").as_posix(), path)
        elif place.suffix.lower() == ".scp":
            if not (entries := read_entries(place)):
                raise ValueError(f"The list {place} is empty.")
            for _, key, entry in entries:
                with self.reporting():
                    self._add(key, resolve_scp_entry(place, key, entry))
        else:
            self._add(place.stem, place)

    def _add(self, name: str, path: Path) -> None:
        if not path.is_file():
            raise FileNotFoundError(f"Cannot read {path}: there is no such file or folder.")
        if self._for_archive:
            # Kaldi's keys end at the first space.
            name = identity = re.sub(r"\s", "_", name)
        elif name.startswith("/") or ".." in PurePosixPath(name).parts:
            raise ValueError(f"The key {name!r} of {path} would be written outside the output folder.")
        else:
            # Some file systems tell neither case nor Unicode forms apart.
            identity = unicodedata.normalize("NFC", str(PurePosixPath(name))).casefold()
        first = self.jobs.setdefault(identity, (name, path))[1]
        if not first.samefile(path):
            raise ValueError(f"{path} is left out: it and {first} would both be written as {name!r}. Rename one.")


@contextmanager
def _writer(arguments: Namespace, frontend: BaseFrontEnd) -> Iterator[Writer]:
    out, width = arguments.out, frontend.n_features
    if arguments.format != "ark":
        if out.exists() and not out.is_dir():
            raise NotADirectoryError(f"--out {out} is a file, and {arguments.format} output needs a folder.")
        out.mkdir(parents=True, exist_ok=True)
    if arguments.format == "npy":
        yield lambda name, pieces: features.write_npy(out / f"{name}.npy", pieces, width)
    elif arguments.format == "htk":
        header = frontend.output_hop_length / frontend.sample_rate, getattr(frontend, "parameter_kind", None)
        yield lambda name, pieces: features.write_htk(out / f"{name}.htk", pieces, width, *header)
    else:
        archive = out / "feats.ark" if out.is_dir() else out
        if archive.suffix.lower() == ".scp":
            raise ValueError(f"--out {out} names the archive, such as feats.ark; its .scp index is written beside it.")
        for target in (archive, archive.with_suffix(".scp")):
            if target.exists() and any(place.exists() and target.samefile(place) for place in arguments.inputs):
                raise FileExistsError(f"Writing {target} would overwrite an input. Choose another --out.")
        with features.ark_writer(archive, width) as write:
            yield write


def main(arguments: Namespace) -> int:
    frontend, plan = frontend_names.open_frontend(arguments.frontend), _Plan(arguments.format == "ark")
    for place in arguments.inputs:
        with plan.reporting():
            plan.add_input(place)
    if not plan.jobs:
        return 1
    notice, written, rate = ResamplingNotice(frontend.sample_rate), 0, frontend.sample_rate
    with _writer(arguments, frontend) as write, tqdm(total=len(plan.jobs), unit="file", bar_format=_BAR) as bar:
        for done, (name, path) in enumerate(plan.jobs.values(), 1):
            with plan.reporting(path):
                samples = notice.check(Excerpt(path)) * rate
                write(
                    name, extract(frontend, _counted(read_blocks(Excerpt(path), rate, arguments.channel), samples, bar))
                )
                written += 1
            bar.update(done - bar.n)
    print(
        f"Wrote the features of {written} files to {arguments.out}"
        + (f"; {plan.failures} failed." if plan.failures else ".")
    )
    return int(plan.failures > 0)


def _counted(blocks: Iterable[np.ndarray], samples: float, bar: tqdm) -> Iterator[np.ndarray]:
    """Moves the bar within a file, which may be hours long."""
    for block in blocks:
        yield block
        bar.update(0.99 * len(block) / max(samples, len(block), 1))
