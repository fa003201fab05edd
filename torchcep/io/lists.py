"""Lists that name audio files: Kaldi's tables and wav.scp."""

import re
import unicodedata
from pathlib import Path

from .._files import read_lines


def locate(name: str, *folders: Path) -> Path:
    """The first existing file that `name` can mean, below each of `folders`; else its plain reading below the first.

    Lists made on Windows have backslashes and quotes, and macOS spells accents in another Unicode form.
    """
    name = name[1:-1] if len(name) > 2 and name[0] == name[-1] and name[0] in "\"'" else name
    slashed = name.replace("\\", "/")
    spellings = dict.fromkeys(
        [name, slashed, unicodedata.normalize("NFC", slashed), unicodedata.normalize("NFD", slashed)]
    )
    candidates = (folder / spelling for folder in folders for spelling in spellings)
    return next((path for path in candidates if path.is_file()), folders[0] / name)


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
