"""Recognises a corpus's layout, and lists its clips."""

from pathlib import Path

from ...config import Split
from . import downloads
from .corpus import PARTS, Corpus, Utterance, completed
from .manifests import read_manifests
from .transcribed import read_kaldi, read_librispeech, read_sphinx
from .words import read_spoken_digits, read_word_folders

__all__ = ["PARTS", "Corpus", "Utterance", "read_corpus"]

# The most specific first: almost any tree of audio would pass for folders of words.
_LAYOUTS = {
    "Sphinx": read_sphinx,
    "Kaldi": read_kaldi,
    "manifest": read_manifests,
    "LibriSpeech": read_librispeech,
    "Free Spoken Digits": read_spoken_digits,
    "folders of words": read_word_folders,
}


def read_corpus(place: Path, split: Split) -> Corpus:
    """`place` is a folder, a manifest, or the name of a corpus to download."""
    name = str(place).lower().replace("_", "").replace("-", "")
    if not place.exists():
        if name not in downloads.NAMES:
            raise FileNotFoundError(f"{place} does not exist. Pass a folder, a manifest, or one of {downloads.NAMES}.")
        place = downloads.fetch(name)
    for layout, read in _LAYOUTS.items() if place.is_dir() else [("manifest", read_manifests)]:
        if parts := read(place):
            return completed(layout, parts, split)
    raise ValueError(f"{place} is in none of the known layouts: {', '.join(_LAYOUTS)} (at least two words).")
