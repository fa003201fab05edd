"""Transcripts: their script, their normalisation, and the units in which errors are counted."""

import re
import unicodedata
from collections.abc import Iterable

from ..config import Reading

# Thai, Lao, Tibetan, Burmese, Khmer, kana and Han. Korean has spaces.
_UNSPACED = (
    "\u0e00-\u0fff\u1000-\u109f\u1780-\u17ff\u3001-\u30ff\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\uff61-\uff9f"
    "\U00020000-\U0003134f"
)
_UNSPACED_LETTER = re.compile(f"[{_UNSPACED}]")
_SPACE_BESIDE_UNSPACED = re.compile(f"(?<=[{_UNSPACED}]) | (?=[{_UNSPACED}])")
_NOT_A_LETTER = re.compile(r"(?<=\w)(['\u2019])(?=\w)|[\W_]")


def is_unspaced(texts: Iterable[str]) -> bool:
    """Whether most of them are in a script that puts no spaces between words."""
    return sum(1 if _UNSPACED_LETTER.search(text) else -1 for text in texts if text) > 0


def characters_of(text: str) -> str:
    """In such a script spaces are an editor's choice, so they count for nothing."""
    return _SPACE_BESIDE_UNSPACED.sub("", text)


def _without_punctuation(found: re.Match[str]) -> str:
    return "'" if found[1] else " " if unicodedata.category(found[0]).startswith("P") else found[0]


def normalized(text: str, reading: Reading) -> str:
    """An apostrophe within a word stays."""
    if reading.punctuation == "remove":
        text = " ".join(_NOT_A_LETTER.sub(_without_punctuation, text).split())
    return text.lower() if reading.case == "lower" else text


def describe_normalization(reading: Reading) -> str:
    case = "lowered" if reading.case == "lower" else "kept (corpus.case=lower changes that)"
    marks = "removed" if reading.punctuation == "remove" else "kept (corpus.punctuation=remove)"
    return f"case is {case}, and punctuation is {marks}"
