"""Checks of arguments, with messages that name the value and what is allowed."""

import difflib
import math
from collections.abc import Collection, Iterable
from numbers import Integral, Real
from typing import Any

MAX_SAMPLE_RATE = 768_000
MAX_RATIO_OF_RATES = 1024
MAX_FFT = 65_536
MAX_CHANNELS = 2048
MAX_TABLE = 2**24
MAX_CONTEXT = 255
MAX_WINDOW_FRAMES = 100_000


def whole_number(name: str, value: object, low: int = 1, high: int = MAX_CHANNELS) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if not low <= int(value) <= high:
        raise ValueError(f"{name}={value} is out of range. It must be from {low} to {high}.")
    return int(value)


def number(name: str, value: object, low: float = 0.0, high: float = math.inf, *, above: bool = False) -> float:
    """A finite number from `low` (or `above` it) to `high`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    result = float(value)
    if not (math.isfinite(result) and low <= result <= high) or (above and result == low):
        upper = "finite" if high == math.inf else f"at most {high:g}"
        lower = "above" if above else "at least"
        raise ValueError(f"{name}={value} is out of range. It must be {lower} {low:g} and {upper}.")
    return result


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return value


def suggestion(word: object, known: Iterable[str]) -> str:
    by_lower_case = {name.lower(): name for name in known}
    nearest = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    choices = f"Choose from: {', '.join(by_lower_case.values())}."
    return f"Did you mean {by_lower_case[nearest[0]]!r}? {choices}" if nearest else choices


def choice(name: str, value: object, known: Collection[str]) -> Any:
    if not isinstance(value, str) or value not in known:
        raise ValueError(f"{name}={value!r} is not known. {suggestion(value, known)}")
    return value


def known_keys(owner: str, keys: Iterable[object], known: Collection[str], error: type[Exception] = ValueError) -> None:
    for key in keys:
        if key not in known:
            raise error(f"{owner} has no option {key!r}. {suggestion(key, known)}")


def checked_rate(rate: object, name: str = "sample_rate") -> int:
    return whole_number(name, int(rate) if isinstance(rate, float) and rate.is_integer() else rate, 1, MAX_SAMPLE_RATE)
