"""Decoding text. A code page is never guessed: wrong letters would pass for a transcript."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_named: ContextVar[str | None] = ContextVar("encoding", default=None)


@contextmanager
def legacy_encoding(name: str | None) -> Iterator[None]:
    """Meanwhile, text that is not Unicode is read in this encoding."""
    try:
        "".encode(name or "utf-8")
    except LookupError:
        raise ValueError(f"{name!r} is not an encoding. Name one such as cp1252, cp1251 or gbk.") from None
    token = _named.set(name)
    try:
        yield
    finally:
        _named.reset(token)


def decoded(data: bytes, source: object) -> str:
    """As UTF-8, or UTF-16 or UTF-32 by their first bytes; or else in the encoding that the user named."""
    for encoding in filter(None, (json.detect_encoding(data), _named.get())):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data[: error.start].count(b"\n") + 1
    raise ValueError(
        f"{source}, line {line}: this is not {encoding.upper().removesuffix('-SIG')} text. Save it as UTF-8, or "
        "name its code page, as in --encoding cp1252."
    )
