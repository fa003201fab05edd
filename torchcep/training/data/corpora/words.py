"""Isolated words: a folder for each word, or the Free Spoken Digit names."""

import re
from pathlib import Path

from ...._files import read_lines
from ....io.audio import find_audio, is_audio, is_hidden
from ....io.lists import locate
from .corpus import Parts, part_named, utterance

_LISTS = {"validation": "validation_list.txt", "test": "testing_list.txt"}
_DIGIT_NAME = re.compile(r"(\d)_([^_]+)_\d+")


def _word_folders(folder: Path) -> list[Path]:
    """Speech Commands keeps its noise in a folder whose name starts with an underscore."""
    return [path for path in sorted(folder.iterdir()) if path.is_dir() and not is_hidden(path) and path.name[0] != "_"]


def _speakers(words: dict[Path, str]) -> dict[Path, str]:
    """The start of a name such as ``speaker_nohash_0`` or ``speaker_3``, where that can be a speaker."""
    prefixes = {path: path.stem.partition("_")[0] for path in words}
    is_marked = all("_nohash_" in path.stem for path in words)
    is_plausible = len(set(prefixes.values())) >= 3 and all(prefixes[path] != word for path, word in words.items())
    return prefixes if is_marked or is_plausible else {}


def read_word_folders(folder: Path) -> Parts | None:
    folders = _word_folders(folder)
    if folders and all(part_named(path.name) and _word_folders(path) for path in folders):
        by_part: Parts = {}
        for path in folders:
            by_part.setdefault(str(part_named(path.name)), []).extend((read_word_folders(path) or {}).get("train", []))
        return by_part
    words = {path: word.name for word in folders for path in find_audio(word)}
    if len(set(words.values())) < 2:
        return None
    listed: dict[Path, str] = {}
    for part, name in _LISTS.items():
        for number, line in read_lines(folder / name) if (folder / name).is_file() else []:
            if line.startswith("#"):
                continue
            if (path := locate(line, folder)) not in words:
                raise ValueError(f"{folder / name}, line {number}: {line!r} is not a clip in a word's folder.")
            if listed.setdefault(path, part) != part:
                raise ValueError(f"{folder / name}, line {number}: {line!r} is in both lists.")
        if (folder / name).is_file() and part not in listed.values():
            raise ValueError(f"{folder / name} is empty. Fill it, or delete it to have that part chosen by speaker.")
    parts: Parts = {}
    speakers = _speakers(words)
    for path, word in words.items():
        parts.setdefault(listed.get(path, "train"), []).append(utterance(path, word, speakers.get(path)))
    return parts


def read_spoken_digits(folder: Path) -> Parts | None:
    """Names such as ``7_speaker_32.wav``."""
    folder = folder / "recordings" if (folder / "recordings").is_dir() else folder
    names = {path: _DIGIT_NAME.fullmatch(path.stem) for path in sorted(folder.iterdir()) if is_audio(path)}
    if not any(names.values()):
        return None
    if stray := [path for path, name in names.items() if name is None]:
        raise ValueError(f"{stray[0]} is not named digit_speaker_number, as the other files are.")
    return {"train": [utterance(path, name[1], name[2]) for path, name in names.items() if name]}
