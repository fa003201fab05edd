"""Continuous speech in the layouts of Sphinx, LibriSpeech and Kaldi."""

import re
from pathlib import Path

from ...._files import read_lines
from ....io.audio import find_audio
from ....io.lists import read_table, resolve_scp_entry
from .corpus import Parts, Utterance, part_named, utterance

_SPHINX_LINE = re.compile(r"(.*)\(([^()]+)\)")
_SPHINX_MARKUP = re.compile(r"</?s>|<sil>|\+\+\w+\+\+|\(\d+\)")


def read_sphinx(folder: Path) -> Parts | None:
    """``etc/NAME_train.fileids`` and ``.transcription``, the same for the test, and audio under ``wav/``."""
    lists = sorted(folder.glob("etc/*.fileids"))
    if not lists:
        return None
    audio = {path.relative_to(folder / "wav").with_suffix("").as_posix(): path for path in find_audio(folder / "wav")}
    parts: Parts = {}
    for ids in lists:
        texts, transcription = {}, ids.with_suffix(".transcription")
        for number, line in read_lines(transcription):
            if not (match := _SPHINX_LINE.fullmatch(line)):
                raise ValueError(f"{transcription}, line {number}: the line must end with the clip's name in brackets.")
            texts[match[2].rpartition("/")[2]] = _SPHINX_MARKUP.sub(" ", match[1])
        for number, line in read_lines(ids):
            name = line.replace("\\", "/")
            speaker, _, stem = name.rpartition("/")
            if name not in audio or stem not in texts:
                lacking = f"audio in {folder / 'wav'}" if name not in audio else f"line in {transcription}"
                raise ValueError(f"{ids}, line {number}: {line!r} has no {lacking}.")
            parts.setdefault(part_named(ids.stem) or "train", []).append(utterance(audio[name], texts[stem], speaker))
    return parts


def read_librispeech(folder: Path) -> Parts | None:
    """``SUBSET/SPEAKER/CHAPTER/*.trans.txt``; `folder` may also be one subset, or the one above."""
    parts: Parts = {}
    for transcripts in sorted(path for depth in (2, 3, 4) for path in folder.glob("*/" * depth + "*.trans.txt")):
        subset = transcripts.parents[2]
        audio = {path.stem: path for path in find_audio(transcripts.parent)}
        for key, text in read_table(transcripts).items():
            if key not in audio:
                raise ValueError(f"{transcripts}: {key!r} has no audio file beside it.")
            clip = utterance(audio[key], text, transcripts.parents[1].name)
            parts.setdefault(part_named(subset.name) or "train", []).append(clip)
    return _at_least_train(parts)


def _at_least_train(parts: Parts) -> Parts | None:
    """A lone part is all the data there is, whatever its name."""
    return {"train": next(iter(parts.values()))} if len(parts) == 1 else parts or None


def read_kaldi(folder: Path) -> Parts | None:
    """One data folder, or those named like train, dev and test below `folder`."""
    if (folder / "wav.scp").is_file():
        return {"train": _read_kaldi_folder(folder)}
    parts: Parts = {}
    for scp in sorted(folder.glob("*/wav.scp")):
        if part := part_named(scp.parent.name):
            parts.setdefault(part, []).extend(_read_kaldi_folder(scp.parent))
    return _at_least_train(parts)


def _read_kaldi_folder(folder: Path) -> list[Utterance]:
    scp = folder / "wav.scp"
    audio = {key: resolve_scp_entry(scp, key, entry) for key, entry in read_table(scp).items()}
    speakers = read_table(folder / "utt2spk") if (folder / "utt2spk").is_file() else {}
    segments = read_table(folder / "segments") if (folder / "segments").is_file() else None
    clips = []
    for key, text in read_table(folder / "text").items():
        recording, start, end = (key, 0.0, None) if segments is None else _segment(folder, key, segments.get(key, ""))
        if recording not in audio:
            raise ValueError(f"{folder / 'text'}: {key!r} has no audio in {scp}.")
        if speakers and key not in speakers:
            raise ValueError(f"{folder / 'text'}: {key!r} has no speaker in {folder / 'utt2spk'}.")
        clips.append(utterance(audio[recording], text, speakers.get(key), start, end))
    return clips


def _segment(folder: Path, key: str, entry: str) -> tuple[str, float, float | None]:
    try:
        recording, start, end = entry.split()[:3]
        if 0 <= float(start) < float(end) < 1e9 or (0 <= float(start) < 1e9 and float(end) == -1):
            return recording, float(start), None if float(end) == -1 else float(end)
    except ValueError:
        pass
    raise ValueError(f"{folder / 'segments'}: {key!r} needs a recording, a start and a later end, not {entry!r}.")
