"""Isolated words: a folder for each word, or the Free Spoken Digit names."""

import re
from pathlib import Path

from ...._files.paths import read_lines
from ....io.finding import find_audio, is_audio, is_hidden, walk
from ....io.listings.corpus import Listing, Parts, part_named, part_or_name, utterance, without_other_names
from ....io.lists import locate
from ...config import Reading

_LISTS = {"validation": "validation_list.txt", "test": "testing_list.txt"}
_NUMBERED_GROUP = re.compile(
    r"(fold|speaker|spk|session|subject|actor|user|batch|chunk|shard|part|id|[sp])[-_ ]?\d+|0\d+|[1-9]\d+",
    re.IGNORECASE,
)
_TABLE_SUFFIXES = (".csv", ".tsv", ".jsonl")
_TRANSCRIPT_SUFFIXES = (".txt", ".lab", ".trn", ".wrd", ".json", ".textgrid", ".srt", ".vtt", ".stm")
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


def _are_parts(folders: list[Path]) -> bool:
    """One name is no proof: "train" is also a word."""
    return 2 * sum(part_named(folder.name) is not None for folder in folders) >= min(len(folders), 3)


def _doubt(folders: list[Path]) -> str | None:
    """Why these may be something other than labels."""
    names = [folder.name for folder in folders]
    if _are_parts(folders):
        return "some are the names of parts"
    if all(map(_NUMBERED_GROUP.fullmatch, names)):
        return "they look like numbers of speakers or folds"
    for folder in folders:
        files = list(walk(folder))
        stems = {entry.name.partition(".")[0] for entry in files if is_audio(entry)}
        for entry in files:
            stem, suffix = entry.name.partition(".")[0], Path(entry.name).suffix.lower()
            if suffix in _TABLE_SUFFIXES or (
                suffix in _TRANSCRIPT_SUFFIXES and (stem in stems or "trans" in entry.name)
            ):
                return f"{entry.path} may hold transcripts"
    return None


def read_word_folders(folder: Path, reading: Reading) -> Listing:
    return Listing(_words_by_part(folder, reading.layout != "auto"), are_labels=True)


def _words_by_part(folder: Path, is_named: bool, least_words: int = 2) -> Parts:
    folders = _word_folders(folder)
    named = [path for path in folders if part_named(path.name)]
    is_by_part = named == folders or (
        not is_named and _are_parts(folders) and "train" in map(part_named, (path.name for path in named))
    )
    if named and is_by_part and all(map(_word_folders, named)):
        by_name: Parts = {}
        for path in folders:
            clips = _words_by_part(path, is_named or path not in named, least_words=1).get("train", [])
            by_name.setdefault(part_or_name([path.name]), []).extend(clips)
        return without_other_names(by_name) if any(by_name.values()) else {}
    words = {path: word.name for word in folders for path in find_audio(word)}
    labels = sorted(set(words.values()))
    if len(labels) < (1 if is_named else least_words):
        return {}
    if not is_named and (doubt := _doubt([folder / label for label in labels])):
        raise ValueError(
            f"{folder} would give the labels {', '.join(labels[:12])}{', ...' * (len(labels) > 12)}, but {doubt}. "
            "If they are the labels, pass corpus.layout=words. For a transcript beside each file, pass "
            "corpus.layout=transcripts. Otherwise list the clips in a CSV with path and text."
        )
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


def read_spoken_digits(folder: Path, reading: Reading) -> Listing:
    """Names such as ``7_speaker_32.wav``."""
    folder = folder / "recordings" if (folder / "recordings").is_dir() else folder
    names = {path: _DIGIT_NAME.fullmatch(path.stem) for path in sorted(folder.iterdir()) if is_audio(path)}
    if not any(names.values()):
        return Listing({})
    if stray := [path for path, name in names.items() if name is None]:
        raise ValueError(f"{stray[0]} is not named digit_speaker_number, as the other files are.")
    return Listing({"train": [utterance(path, name[1], name[2]) for path, name in names.items() if name]}, True)
