"""Lists that name audio files: Kaldi's tables, wav.scp and segments."""

import os
import re
import unicodedata
from pathlib import Path

from .._files.paths import StrPath, read_lines
from .audio import Excerpt

_SIDES = {"a": 0, "b": 1, "l": 0, "r": 1, "left": 0, "right": 1}


def find_file(name: str, *folders: StrPath) -> str | None:
    """The first existing file that `name` can mean, below each of `folders`.

    Lists made on Windows have backslashes and quotes, and macOS spells accents in another Unicode form.
    """
    name = name[1:-1] if len(name) > 2 and name[0] == name[-1] and name[0] in "\"'" else name
    slashed = name.replace("\\", "/")
    spellings = dict.fromkeys(
        [name, slashed, unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed)]
    )
    # os.path, because pathlib takes most of the time of a large manifest.
    candidates = (os.path.join(folder, spelling) for folder in folders for spelling in spellings)
    return next(filter(os.path.isfile, candidates), None)


def locate(name: str, *folders: Path) -> Path:
    """As `find_file`; or else the plain reading below the first folder."""
    return Path(find_file(name, *folders) or folders[0] / name)


def read_entries(path: Path) -> list[tuple[int, str, str]]:
    """Each line's number, its key, and the rest, which may be empty. Lines that start with # are comments."""
    lines = [(number, line.split(maxsplit=1)) for number, line in read_lines(path) if not line.startswith("#")]
    return [(number, key, "".join(rest)) for number, (key, *rest) in lines]


def read_table(path: Path) -> dict[str, str]:
    table: dict[str, str] = {}
    for number, key, rest in read_entries(path):
        if key in table:
            raise ValueError(f"{path}, line {number}: the key {key!r} is used twice.")
        table[key] = rest
    return table


def resolve_scp_entry(scp: Path, key: str, entry: str) -> Path:
    """Relative paths start from the working folder, as in Kaldi, or else from the list's."""
    if entry.endswith("|") or entry.startswith("|") or entry == "-":
        raise ValueError(f"{scp}: {key!r} is a command ({entry}), and commands are not run. List an audio file.")
    if not entry:
        raise ValueError(f"{scp}: {key!r} has no file. Each line must be a key, then a path.")
    if re.search(r"\.ark:\d+$", entry):
        raise ValueError(f"{scp}: {key!r} points into an archive ({entry}). List an audio file.")
    return locate(entry, Path(), scp.parent)


def channel_number(text: str) -> int | None:
    """From 0; or a side of a telephone call, or of a stereo pair. None for anything else."""
    return int(float(text)) if re.fullmatch(r"\d{1,2}(\.0)?", text) else _SIDES.get(text.lower())


def segment_of(segments: Path, key: str, entry: str, recordings: dict[str, str]) -> Excerpt:
    """`entry` is a recording, a start, an end or -1, and perhaps a channel. `recordings` is the wav.scp beside it."""
    try:
        recording, start, end, *rest = entry.split()
        first, last, channels = float(start), float(end), list(map(channel_number, rest))
        is_valid = 0 <= first < 1e9 and (first < last < 1e9 or last == -1) and len(rest) < 2 and None not in channels
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError(
            f"{segments}: {key!r} needs a recording, a start, a later end and at most a channel, not {entry!r}."
        )
    scp = segments.with_name("wav.scp")
    if recording not in recordings:
        raise ValueError(f"{segments}: {key!r} has no audio in {scp}.")
    return Excerpt(
        str(resolve_scp_entry(scp, recording, recordings[recording])), first, None if last == -1 else last, *channels
    )
