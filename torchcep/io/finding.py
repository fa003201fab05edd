"""Which files are audio."""

import os
from collections.abc import Iterator
from pathlib import Path

_AUDIO_SUFFIXES = frozenset({
    ".3g2", ".3gp", ".aac", ".ac3", ".aif", ".aifc", ".aiff", ".amr", ".ape", ".asf", ".au", ".avi", ".awb", ".bwf",
    ".caf", ".eac3", ".flac", ".gsm", ".m2ts", ".m4a", ".m4b", ".m4v", ".mka", ".mkv", ".mov", ".mp2", ".mp3", ".mp4",
    ".mpeg", ".mpg", ".nist", ".oga", ".ogg", ".ogv", ".opus", ".pcm", ".raw", ".rf64", ".shn", ".snd", ".sph", ".spx",
    ".tta", ".vob", ".voc", ".w64", ".wav", ".wave", ".weba", ".webm", ".wma", ".wmv", ".wv", ".wv1", ".wv2",
})  # fmt: skip
_TEXT_SUFFIXES = frozenset({".csv", ".gz", ".json", ".jsonl", ".lab", ".md", ".phn", ".tsv", ".txt", ".wrd", ".yaml"})
_SIGNATURES = (b"fLaC", b"OggS", b"ID3", b"NIST_1A", b".snd", b"caff", b"#!AMR", b"\x1a\x45\xdf\xa3")
_KINDS_OF_CONTAINER = (b"WAVE", b"AIFF", b"AIFC", b"M4A ")
_TRANSPORT_PACKET_BYTES = 188


def is_hidden(path: Path | os.DirEntry[str]) -> bool:
    """Also true of what macOS leaves in archives."""
    return path.name.startswith(".") or path.name == "__MACOSX"


def is_audio(path: Path | os.DirEntry[str]) -> bool:
    """By its suffix; or by its first bytes, where the suffix says nothing."""
    suffix = os.path.splitext(path.name)[1].lower()
    if is_hidden(path) or suffix in _TEXT_SUFFIXES:
        return False
    if suffix in _AUDIO_SUFFIXES:
        return True
    if not path.is_file():
        return False
    try:
        with open(path, "rb") as file:
            head = file.read(3 * _TRANSPORT_PACKET_BYTES)
    except OSError:
        return False
    # A transport stream's suffix, .ts, is also TypeScript's.
    is_transport_stream = b"GGG" in (head[::_TRANSPORT_PACKET_BYTES], head[4 :: _TRANSPORT_PACKET_BYTES + 4])
    return head.startswith(_SIGNATURES) or head[8:12] in _KINDS_OF_CONTAINER or is_transport_stream


def walk(folder: Path) -> Iterator[os.DirEntry[str]]:
    """The files in and below `folder` that are not hidden, in order. Links are followed, unless they lead back up."""

    def search(place: str, ancestors: frozenset[str]) -> Iterator[os.DirEntry[str]]:
        if (real := os.path.realpath(place)) not in ancestors:
            with os.scandir(place) as entries:
                visible = sorted((entry for entry in entries if not is_hidden(entry)), key=lambda entry: entry.name)
            for entry in visible:
                yield from search(entry.path, ancestors | {real}) if entry.is_dir() else (entry,)

    if not folder.is_dir():
        raise FileNotFoundError(f"The folder {folder} does not exist.")
    return search(str(folder), frozenset())


def find_audio(folder: Path) -> list[Path]:
    return [Path(entry.path) for entry in walk(folder) if is_audio(entry)]
