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


def _guessed_code_page(data: bytes) -> str | None:
    """None for what is binary, or is UTF-8 with some damage."""
    sample = b"\n".join(re.findall(rb"(?m)^.*[\x80-\xff].*$", data))[:_SAMPLE_BYTES]
    runs = re.findall(rb"[\x80-\xff]+", sample)
    as_utf8 = sum(run.decode(errors="ignore").encode() == run for run in runs)
    if b"\0" in data or 3 * as_utf8 > len(runs):
        return None
    # In Latin script most letters are ASCII. On a few accents, statistics do worse than taking the commonest page.
    if sum(map(len, runs)) < 1.5 * len(runs):
        texts = {name: sample.decode(name, errors="replace") for name in _LATIN}
        return min(
            texts, key=lambda name: len(_UNLIKELY_IN_LATIN.findall(texts[name])) + 9 * texts[name].count("\ufffd")
        )
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join(re.findall(rb"[\x80-\xff][\x40-\xff]*", sample)), cp_isolation=_OTHER_SCRIPTS).best()
    return _LATIN[0] if best is None else best.encoding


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
        if encoding != "utf-8" or (legacy := _named.get() or _guessed_code_page(data)) is None:
            raise failure(error, encoding) from None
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
