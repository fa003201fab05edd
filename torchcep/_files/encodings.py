"""Decoding text as people save it."""

import codecs
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .._notices import notice

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN = ("cp1252", "cp1250", "mac_roman", "cp850")
_OTHER_SCRIPTS = ["cp1251", "gb18030", "cp932", "cp949", "big5", "cp1253", "cp1255", "cp1256", "cp874", "koi8_r"]
_SAMPLE_BYTES = 2**20
# The signs and the everyday characters of each East Asian code page. Those of one page are often valid in the next
# too, so the narrowest comes first.
_EVERYDAY = {
    "cp949": rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "big5": rb"[\xa1-\xc6][\x40-\x7e\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
}
# Fewer different characters can fit a narrower page by chance.
_TELLING_CHARACTERS = 20
# A sign inside a word, or a capital after a small letter, shows a wrong code page.
_UNLIKELY_IN_LATIN = re.compile(
    r"[^\W\d_][\xa1-\xb3\xb5-\xb6\xb8-\xbf\u0192\u02c6-\u02dc\u201a\u201e-\u2022\u2030][^\W\d_]|[a-z][À-ÞŠŒŽŸ]"
)

_named: ContextVar[str | None] = ContextVar("encoding", default=None)


@contextmanager
def legacy_encoding(name: str | None) -> Iterator[None]:
    """Meanwhile, text that is not Unicode is read in this encoding, and not by a guess."""
    try:
        "".encode(name or "utf-8")
    except LookupError:
        raise ValueError(f"{name!r} is not an encoding. Name one such as cp1252, cp1251 or gbk.") from None
    token = _named.set(name)
    try:
        yield
    finally:
        _named.reset(token)


def _unicode_encoding(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 4 * data[:256].count(0) > len(data[:256]):
        return "utf-16-le" if data[1:256:2].count(0) > data[:256:2].count(0) else "utf-16-be"
    return encoding


def _likely_code_pages(data: bytes) -> list[str]:
    """None for what is binary, or is UTF-8 with some damage. Several where the text is too short to tell."""
    sample = b"\n".join(re.findall(rb"(?m)^.*[\x80-\xff].*$", data))[:_SAMPLE_BYTES]
    runs = re.findall(rb"[\x80-\xff]+", sample)
    as_utf8 = sum(run.decode(errors="ignore").encode() == run for run in runs)
    if b"\0" in data or 3 * as_utf8 > len(runs):
        return []
    # In Latin script most letters are ASCII. On a few accents, statistics do worse than taking the commonest page.
    if sum(map(len, runs)) < 1.5 * len(runs):
        texts = {name: sample.decode(name, errors="replace") for name in _LATIN}
        oddities = {
            name: len(_UNLIKELY_IN_LATIN.findall(text)) + 9 * text.count("\ufffd") for name, text in texts.items()
        }
        return [min(_LATIN, key=oddities.__getitem__)]
    characters = re.findall(rb"[\x80-\xff].?", sample, re.DOTALL)
    fitting = [
        name
        for name, everyday in _EVERYDAY.items()
        if sum(re.match(everyday, character) is not None for character in characters) >= 0.95 * len(characters)
    ]
    is_telling = len(set(characters)) >= _TELLING_CHARACTERS
    if fitting and is_telling:
        return fitting[:1]
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", sample)), cp_isolation=_OTHER_SCRIPTS).best()
    guess = _LATIN[0] if best is None else best.encoding
    if is_telling or not (fitting or guess in _EVERYDAY):
        return [guess]
    # On a few East Asian characters, its statistics are no better than chance.
    return fitting or list(_EVERYDAY)


def decoded(data: bytes, source: object) -> str:
    """UTF-8, UTF-16 or UTF-32; or else a legacy code page, with a notice where that is a guess."""

    def failure(error: UnicodeDecodeError, encoding: str) -> ValueError:
        line = data[: error.start].count(b"\n") + 1
        return ValueError(
            f"{source}, line {line}: this is not {encoding.upper()} text. Save it as UTF-8, or pass --encoding."
        )

    encoding = _unicode_encoding(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        pages = [] if encoding != "utf-8" else [named] if (named := _named.get()) else _likely_code_pages(data)
        if not pages:
            raise failure(error, encoding) from None
    legacy, *others = pages
    if others:
        raise ValueError(
            f"{source} is not UTF-8, and is too short to tell whether it is {' or '.join(pages)}. "
            "Save it as UTF-8, or pass --encoding."
        )
    try:
        text = data.decode(legacy)
    except UnicodeDecodeError as error:
        raise failure(error, legacy) from None
    if _named.get() is None:
        example = re.search(r"\w*[^\x00-\x7f][\w]*", text)
        notice(
            f"{source} is not UTF-8, and was read as {legacy}, which gives {example and example[0]!r}. "
            "If that is wrong, pass --encoding."
        )
    return text
