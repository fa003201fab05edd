"""What the columns of a table mean, and the clip that a row gives."""

import functools
import re
import reprlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ...._checks import suggestion
from ...._notices import notice
from ....io.audio import Excerpt, read_rate
from ....io.lists import channel_number
from ...config import Reading
from .corpus import Utterance, utterance
from .tables import key_of

_NAMES = {
    "path": (
        "path", "audio_filepath", "audio", "audio_path", "file", "filename", "file_name", "wav", "wav_filename",
        "slice_file_name", "filepath", "file_path", "wav_path", "audio_file", "audio_filename", "fname",
    ),
    "text": (
        "text", "transcript", "transcription", "sentence", "label", "word", "words", "wrd", "normalized_text",
        "text_normalized",
    ),
    "label": ("category", "class", "class_name", "keyword", "command"),
    "speaker": ("speaker", "speaker_id", "spk_id", "client_id", "src_file", "fsid"),
    "part": ("split", "part", "subset", "set"),
    "start": ("start", "onset", "offset", "begin"),
    "end": ("end", "stop", "offset"),
    "duration": ("duration",),
    "channel": ("channel", "channel_selector"),
    "id": ("id", "utt_id", "utterance_id"),
}  # fmt: skip
_TIME_ROLES = ("start", "end", "duration")
_UNITS = {
    **dict.fromkeys(("s", "sec", "secs", "seconds"), "seconds"),
    **dict.fromkeys(("ms", "msec", "milliseconds"), "ms"),
    **dict.fromkeys(("sample", "samples"), "samples"),
}
_TIME_COLUMN = re.compile(rf"(?:segment_)?([a-z]+?)(?:_?time)?(?:_({'|'.join(_UNITS)}))?")
_TIME_WORDS = re.compile(
    r"start|begin|stop|onset|offset|duration|time|(?:^|_)t?(?:end|from|to|t[01]|dur|length)(?:$|_)"
)
_NUMBER = r"\+?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?"
NEEDS = "a 'path' (or 'audio_filepath') and a 'text' (or 'label')"


class Columns:
    """For one table. Its rows may differ in their keys, as in JSON."""

    def __init__(
        self, source: Path, reading: Reading, *, needs_text: bool = True, is_cut_already: bool = False
    ) -> None:
        self._source, self._reading, self._needs_text = source, reading, needs_text
        self._is_cut_already, self._told = is_cut_already, set[str]()
        self.are_labels = True
        self.roles = functools.cache(self._roles)
        self._rate_of = functools.lru_cache(64)(lambda file: read_rate(Path(file))[0])

    def is_header(self, names: list[str]) -> bool:
        roles = self.roles(tuple(names))
        return "path" in roles and bool(not self._needs_text or roles.keys() & {"text", "label"})

    def how_to_name(self, names: Iterable[str]) -> str:
        names, named = list(names), self._reading.columns
        for role, column in named.items():
            if column is not None and key_of(column) not in map(key_of, names):
                return f"There is no column {column!r} for corpus.columns.{role}. {suggestion(column, names)}"
        return f"Or name yours among {names}, as in corpus.columns.path=NAME corpus.columns.text=NAME."

    def _roles(self, names: tuple[str, ...]) -> dict[str, str]:
        """The column for each role."""
        named, free = self._reading.columns, {key_of(name): name for name in names}
        roles = {role: free.pop(key_of(name)) for role, name in named.items() if name and key_of(name) in free}
        # UrbanSound's times are those of the slices in their source, and the files are the slices.
        ignores_times = self._is_cut_already or "slice_file_name" in free
        stems = {found[1]: key for key in reversed(free) if (found := _TIME_COLUMN.fullmatch(key))}
        for role, aliases in _NAMES.items():
            is_taken = role in named or (role in ("text", "label") and {"text", "label"} & {*named, *roles})
            if is_taken or (role in _TIME_ROLES and ignores_times):
                continue
            if role == "end" and "onset" not in stems:
                aliases = aliases[:-1]
            keys = (stems.get(alias) if role in _TIME_ROLES else alias for alias in aliases)
            if key := next((key for key in keys if key in free), None):
                roles[role] = free.pop(key)
        return roles

    def fields(self, record: dict[str, Any]) -> dict[str, Any]:
        """A row's cells by their roles."""
        roles = self.roles(tuple(record))
        if not self._told.issuperset(record):
            self._tell_of_unused(record, roles)
        # A column named "label" has always been read as text, so it gives classes only while no cell has two words.
        is_label = key_of(roles.get("text", "")) == "label" and " " not in str(record[roles["text"]]).strip()
        self.are_labels &= "label" in roles or is_label
        return {role: record[name] for role, name in roles.items() if record[name] is not None}

    def _tell_of_unused(self, names: Iterable[str], roles: dict[str, str]) -> None:
        new = [name for name in names if name not in self._told]
        self._told.update(new)
        for role, column in self._reading.columns.items():
            if column is not None and role not in roles and f"corpus.columns.{role}" not in self._told:
                self._told.add(f"corpus.columns.{role}")
                if role not in _TIME_ROLES or self._source.suffix.lower() in (".csv", ".tsv"):
                    raise ValueError(self.how_to_name(names).removesuffix("."))
        if unused := [name for name in new if name not in roles.values() and _TIME_WORDS.search(key_of(name))]:
            notice(
                f"{self._source}: {', '.join(map(repr, unused))} cut no clip. To cut by a column, name it as "
                "corpus.columns.start, .end or .duration."
            )

    def clip(self, record: dict[str, Any], fields: dict[str, Any], file: str) -> Utterance:
        text = fields.get("text", fields.get("label"))
        if self._needs_text and text is None:
            raise ValueError(f"each row needs {NEEDS}. {self.how_to_name(record)}".removesuffix("."))
        if isinstance(text, list | dict):
            raise ValueError(f"the text must be one string, not {reprlib.repr(text)}")
        start, end, duration = (self._seconds(record, fields, role, file) for role in _TIME_ROLES)
        if start is not None and end is None and duration is not None:
            end = start + duration
        if end is not None and end <= (start or 0):
            raise ValueError(f"the end, {end:g} s, is not after the start")
        speaker, name, channel = (str(fields.get(role, "")).strip() for role in ("speaker", "id", "channel"))
        number = channel_number(channel) if channel else None
        if channel and number is None and "a channel" not in self._told:
            self._told.add("a channel")
            notice(f"{self._source}: a channel such as {channel!r} is no number from 0, so the channels are averaged.")
        audio = Excerpt(file, start or 0.0, end, number)
        return utterance(
            audio, "" if text is None else str(text), speaker, name or None, duration if audio.is_whole else None
        )

    def _seconds(self, record: dict[str, Any], fields: dict[str, Any], role: str, file: str) -> float | None:
        if not (text := str(fields.get(role, "")).strip()):
            return None
        *larger, last = text.split(":")
        # A time has no thousands, so a comma is a decimal mark.
        if len(larger) > 2 or not (all(map(str.isdecimal, larger)) and re.fullmatch(_NUMBER, last)):
            raise ValueError(f"{role} must be seconds, not {text!r}")
        value = float(last.replace(",", "."))
        if larger:
            return value + sum(60 ** (place + 1) * int(count) for place, count in enumerate(reversed(larger)))
        unit = _unit_of(self.roles(tuple(record))[role])
        if unit is None and role != "duration":
            unit = self._reading.time_unit
        return value / 1000 if unit == "ms" else value / self._rate_of(file) if unit == "samples" else value


def _unit_of(column: str) -> str | None:
    return _UNITS.get(key_of(column).rpartition("_")[2])
