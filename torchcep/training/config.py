"""The settings of a run: their defaults, their limits, and overrides from the command line."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from .._checks import choice, flag, known_keys, number, whole_number
from .._files.configs import parse_yaml, read_config
from .._files.paths import StrPath
from .channel_gains import CHANNELS

LAYOUTS = (
    "sphinx", "kaldi", "lhotse", "ljspeech", "parquet", "huggingface", "manifest", "librispeech", "libritts", "timit",
    "digits", "words", "transcripts",
)  # fmt: skip
COLUMN_ROLES = ("path", "text", "label", "speaker", "part", "start", "end", "duration", "channel", "id")

Check = Callable[[str, Any], Any]


def _setting(default: Any, check: Check, **limits: Any) -> Any:
    return field(default_factory=lambda: copy.copy(default), metadata={"check": partial(check, **limits)})


def _one_of(default: str, *others: str) -> Any:
    return _setting(default, lambda name, value: choice(name, str(value).lower(), (default, *others)))


def _list_of(check: Check, size: int | None = None) -> Check:
    def check_list(name: str, values: Any) -> list[Any]:
        values = values if isinstance(values, list) else [values]
        if size not in (None, len(values)):
            raise ValueError(f"{name} must be a list of {size} values, not {values}.")
        return [check(name, value) for value in values]

    return check_list


def _optional(check: Check) -> Check:
    return lambda name, value: None if value is None else check(name, value)


_decibels = partial(number, low=-100, high=100)


@dataclass(frozen=True)
class Model:
    type: str = _one_of("conv", "hmm")
    task: str = _one_of("auto", "classify", "ctc")
    units: str = _one_of("auto", "words", "characters")
    level: str = _one_of("as_recorded", "equalised")
    block: str = _one_of("plain", "gated")
    channels: int = _setting(64, whole_number)
    layers: int = _setting(3, whole_number, high=64)
    kernel: int = _setting(5, whole_number, high=31)
    subsampling: int = _setting(3, whole_number, high=8)
    dropout: float = _setting(0.05, number, high=0.9)
    states: int = _setting(8, whole_number, high=64)
    mixtures: int = _setting(4, whole_number, high=64)
    compensation: str = _one_of("none", "wiener", "pmc")
    beam: float | None = _setting(None, _optional(partial(number, above=True)))


@dataclass(frozen=True)
class Train:
    epochs: int = _setting(12, whole_number, high=100_000)
    batch_size: int = _setting(32, whole_number, high=65_536)
    optimizer: str = _one_of("adamw", "muon")
    learning_rate: float = _setting(0.005, number, high=10, above=True)
    frontend_learning_rate: float | None = _setting(None, _optional(partial(number, high=10, above=True)))
    weight_decay: float = _setting(0.05, number, high=10)
    precision: str = _one_of("32", "bf16-mixed", "16-mixed")
    accelerator: str = _one_of("auto", "cpu", "cuda", "mps")
    workers: int = _setting(0, whole_number, low=0, high=256)
    cache_mb: int = _setting(256, whole_number, low=0, high=2**24)


@dataclass(frozen=True)
class Augment:
    noise: float = _setting(0.0, number, high=1)
    snr: list[float] = _setting([0.0, 20.0], _list_of(_decibels, 2))
    noise_folder: str | None = _setting(None, _optional(lambda name, value: str(value)))
    rooms: float = _setting(0.0, number, high=1)
    room_folder: str | None = _setting(None, _optional(lambda name, value: str(value)))
    channels: float = _setting(0.0, number, high=1)
    speed: float = _setting(0.0, number, high=0.5)
    streams: float = _setting(0.6, number, high=1)
    time_masks: int = _setting(0, whole_number, low=0, high=100)
    time_mask_width: int = _setting(10, whole_number, high=1000)
    feature_masks: int = _setting(0, whole_number, low=0, high=100)
    feature_mask_width: int = _setting(5, whole_number)
    shared: bool = _setting(True, flag)


def _columns(name: str, value: Any) -> dict[str, str | None]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{name} must name a column for each role, such as {name}.text=sentence, not {value!r}.")
    known_keys(name, value, COLUMN_ROLES)
    return {role: None if column is None else str(column) for role, column in value.items()}


@dataclass(frozen=True)
class Reading:
    layout: str = _one_of("auto", *LAYOUTS)
    columns: dict[str, str | None] = _setting({}, _columns)
    time_unit: str = _one_of("auto", "seconds", "ms", "samples")
    case: str = _one_of("keep", "lower")
    punctuation: str = _one_of("keep", "remove")
    max_seconds: float = _setting(300.0, number, above=True)
    bad_clips: str = _one_of("stop", "skip", "keep")


@dataclass(frozen=True)
class Split:
    seed: int = _setting(0, whole_number, low=0, high=2**31)
    validation: float = _setting(0.1, number, high=0.45, above=True)
    test: float = _setting(0.2, number, high=0.5, above=True)


@dataclass(frozen=True)
class Bench:
    part: str = _one_of("test", "validation")
    unit: str = _one_of("auto", "words", "characters")
    noises: list[str] | None = _setting(None, _optional(_list_of(lambda name, value: str(value))))
    snrs: list[float] = _setting([20.0, 10.0, 0.0, -10.0], _list_of(_decibels))
    channels: list[str] = _setting(["telephone", "muffled", "resonant"], _list_of(partial(choice, known=CHANNELS)))


@dataclass(frozen=True)
class Config:
    frontend: Any
    model: Model
    train: Train
    augment: Augment
    split: Split
    test: Bench
    seed: int
    corpus: Reading

    def as_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)


_SECTIONS: dict[str, Any] = {
    "corpus": Reading,
    "split": Split,
    "model": Model,
    "train": Train,
    "augment": Augment,
    "test": Bench,
}


def default_settings() -> dict[str, Any]:
    """By their full names, such as ``train.epochs``."""
    return {f"{name}.{key}": value for name, kind in _SECTIONS.items() for key, value in vars(kind()).items()}


def _section(name: str, values: Any) -> Any:
    if not isinstance(values, Mapping):
        raise ValueError(f"The section {name!r} must hold 'key: value' lines, not {values!r}.")
    checks = {entry.name: entry.metadata["check"] for entry in dataclasses.fields(_SECTIONS[name])}
    known_keys(f"The section {name!r}", values, checks)
    return _SECTIONS[name](**{key: checks[key](f"{name}.{key}", value) for key, value in values.items()})


def override(values: dict[str, Any], assignment: str) -> None:
    path, equals, text = assignment.partition("=")
    if not equals:
        raise ValueError(f"{assignment!r} is not of the form key=value, such as train.epochs=5.")
    if "." not in path and path not in ("frontend", "seed", *_SECTIONS):
        known_keys("The config", [path], ["frontend", "seed", *default_settings()])
    *parents, last = path.split(".")
    place: Any = values
    try:
        for key in parents:
            index: Any = int(key) if isinstance(place, list) else key
            child = place[index] if isinstance(place, list) else place.get(key)
            # A bare name stands for {type: name}; and true, as in degrade: true, for the defaults.
            place[index] = (
                {} if child is None or child is True else {"type": child} if isinstance(child, str) else child
            )
            place = place[index]
        place[int(last) if isinstance(place, list) else last] = parse_yaml(text, assignment)
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"Cannot apply {assignment!r}: {error}") from None


def make_config(values: Mapping[str, Any], overrides: Sequence[str] = ()) -> Config:
    values = copy.deepcopy(dict(values))
    for assignment in overrides:
        override(values, assignment)
    known_keys("The config", values, ["frontend", "seed", *_SECTIONS])
    if values.get("frontend") is None:
        raise ValueError("The config has no 'frontend' section.")
    sections = {name: _section(name, {} if values.get(name) is None else values[name]) for name in _SECTIONS}
    return Config(frontend=values["frontend"], seed=whole_number("seed", values.get("seed", 0), 0, 2**31), **sections)


def load_config(name_or_path: StrPath, overrides: Sequence[str] = ()) -> Config:
    return make_config(read_config(name_or_path), overrides)
