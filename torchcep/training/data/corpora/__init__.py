"""Recognises a corpus's layout, and lists its clips."""

import os
from collections.abc import Callable
from pathlib import Path

from ...._notices import counted, notice
from ....io.finding import is_audio, walk
from ....io.listings import huggingface, lhotse, manifests
from ....io.listings.corpus import PARTS, Corpus, Listing, Utterance
from ...config import Reading, Split
from ..text import normalized
from . import downloads, kaldi, transcribed, words
from .splitting import completed

__all__ = ["PARTS", "Corpus", "Listing", "Utterance", "list_clips", "read_corpus"]

# By their values of corpus.layout. The most specific first: almost any tree of audio would pass for folders of words.
_READERS: dict[str, tuple[str, Callable[[Path, Reading], Listing]]] = {
    "sphinx": ("Sphinx", transcribed.read_sphinx),
    "kaldi": ("Kaldi", kaldi.read_kaldi),
    "lhotse": ("lhotse", lhotse.read_lhotse),
    "ljspeech": ("LJSpeech", transcribed.read_ljspeech),
    "timit": ("TIMIT", transcribed.read_timit),
    "libritts": ("LibriTTS", transcribed.read_libritts),
    "manifest": ("manifest", manifests.read_manifests),
    "huggingface": ("Hugging Face audio folder", huggingface.read_audio_folder),
    "parquet": ("parquet", huggingface.read_parquet),
    "librispeech": ("LibriSpeech", transcribed.read_librispeech),
    "digits": ("Free Spoken Digits", words.read_spoken_digits),
    "words": ("folders of words", words.read_word_folders),
    "transcripts": ("transcripts beside the audio", transcribed.read_side_by_side),
}
_FOR_A_FILE = ("kaldi", "lhotse", "ljspeech", "parquet", "manifest")


def list_clips(place: Path, reading: Reading) -> tuple[str, Listing]:
    """The layout's name, and its clips. `place` is a folder, a manifest, or the name of a corpus to download."""
    if not place.exists():
        name = str(place).lower().replace("_", "").replace("-", "")
        if name not in downloads.NAMES:
            raise FileNotFoundError(f"{place} does not exist. Pass a folder, a manifest, or one of {downloads.NAMES}.")
        place = downloads.fetch(name)
    tried = [key for key in _READERS if reading.layout in ("auto", key) and (place.is_dir() or key in _FOR_A_FILE)]
    for key in tried:
        layout, read = _READERS[key]
        if (listing := read(place, reading)).parts:
            if place.is_dir():
                _tell_of_unlisted_audio(place, listing)
            return layout, _with_checked_texts(listing, reading)
    if reading.layout != "auto":
        raise ValueError(f"{place} is not in the layout {reading.layout!r}. docs/data.md describes each.")
    known = ", ".join(layout for layout, _ in _READERS.values())
    raise ValueError(f"{place} is in none of the known layouts: {known}. List its clips in a CSV with path and text.")


def read_corpus(place: Path, split: Split, reading: Reading | None = None) -> Corpus:
    return completed(*list_clips(place, reading or Reading()), split)


def _with_checked_texts(listing: Listing, reading: Reading) -> Listing:
    for part, clips in listing.parts.items():
        if reading.case != "keep" or reading.punctuation != "keep":
            clips[:] = (clip._replace(text=normalized(clip.text, reading)) for clip in clips)
        if clips and not any(clip.text for clip in clips):
            raise ValueError(f"Every transcript of the {part} part is empty.")
    return listing


def _tell_of_unlisted_audio(folder: Path, listing: Listing) -> None:
    listed = {hash(os.path.abspath(clip.audio.file)) for clips in listing.parts.values() for clip in clips}
    left = [entry.path for entry in walk(folder) if hash(os.path.abspath(entry)) not in listed and is_audio(entry)]
    if left:
        notice(
            f"Left out, as no part of this layout: {counted(len(left), 'audio file')}, such as {', '.join(left[:3])}."
        )
