"""What the columns of a table mean, and the clip that a row gives."""

import functools
import re
import reprlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..._checks import suggestion
from ..audio import Excerpt, read_rate
from ..lists import channel_number
from .corpus import Reading, Utterance, utterance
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
# Names of columns that surely bound a segment; and of those that may, but may also be dates or lengths.
_BOUND_WORDS = re.compile(
    r"start|begin|onset|offset|stop(?!_?word)|(?:^|_)t?_?(?:end|from|to|t[01]|tmin|tmax)(?:time)?(?:$|_)"
)
_TIME_WORDS = re.compile(r"time|(?:^|_)(?:t|pos|position|sec|seconds|ms)(?:$|_)")
_WHOLE_FILE_CHANNELS = ("average", "mean", "mix", "mono", "both", "stereo", "all")
_HOW_TO_CUT = (
    "name it as corpus.columns.start=NAME or corpus.columns.end=NAME; to ignore it, pass corpus.columns.start=null"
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
        self._unused_bounds, self._unused_times, self._times_of = list[str](), list[str](), dict[int, int]()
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

    def _ignores_times(self, names: Iterable[str]) -> bool:
        # UrbanSound's times are those of the slices in their source, and the files are the slices.
        return self._is_cut_already or "slice_file_name" in map(key_of, names)

    def _roles(self, names: tuple[str, ...]) -> dict[str, str]:
        """The column for each role."""
        named, free = self._reading.columns, {key_of(name): name for name in names}
        roles = {role: free.pop(key_of(name)) for role, name in named.items() if name and key_of(name) in free}
        ignores_times = self._ignores_times(names)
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
            self._check_names(record, roles)
        # A column named "label" has always been read as text, so it gives classes only while no cell has two words.
        is_label = key_of(roles.get("text", "")) == "label" and " " not in str(record[roles["text"]]).strip()
        self.are_labels &= "label" in roles or is_label
        return {role: record[name] for role, name in roles.items() if record[name] is not None}

    def _check_names(self, names: Iterable[str], roles: dict[str, str]) -> None:
        new = [name for name in names if name not in self._told]
        self._told.update(new)
        for role, column in self._reading.columns.items():
            if column is not None and role not in roles and f"corpus.columns.{role}" not in self._told:
                self._told.add(f"corpus.columns.{role}")
                if role not in _TIME_ROLES or self._source.suffix.lower() in (".csv", ".tsv"):
                    raise ValueError(self.how_to_name(names).removesuffix("."))
        if not self._ignores_times(names) and not self._reading.columns.keys() & {"start", "end"}:
            unused = [name for name in new if name not in roles.values()]
            self._unused_bounds += [name for name in unused if _BOUND_WORDS.search(key_of(name))]
            self._unused_times += [name for name in unused if _TIME_WORDS.search(key_of(name))]

    def _refuse_unused_times(self, record: dict[str, Any], audio: Excerpt, has_start: bool, has_end: bool) -> None:
        """A column of times that is left unused would give each of its rows the whole recording."""
        for name in self._unused_bounds if not (has_start and has_end) else ():
            if _is_time(record.get(name)):
                raise ValueError(f"the column {name!r} seems to bound a segment. To cut by it, {_HOW_TO_CUT}")
        times = {name: record[name] for name in self._unused_times if _is_time(record.get(name))}
        if times and self._times_of.setdefault(hash(audio), stated := hash(repr(times))) != stated:
            raise ValueError(
                f"an earlier row has the same audio, at another {next(iter(times))!r}. To cut by it, {_HOW_TO_CUT}"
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
        if channel and number is None and channel.lower() not in _WHOLE_FILE_CHANNELS:
            raise ValueError(
                f"the channel must be a number from 0, left or right, or A or B, not {channel!r}. If the column means "
                "something else, pass corpus.columns.channel=null"
            )
        audio = Excerpt(file, start or 0.0, end, number)
        self._refuse_unused_times(record, audio, start is not None, end is not None)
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


def _is_time(cell: Any) -> bool:
    return bool(re.fullmatch(rf"(\d+:){{0,2}}{_NUMBER}", str(cell).strip()))


def _unit_of(column: str) -> str | None:
    return _UNITS.get(key_of(column).rpartition("_")[2])
