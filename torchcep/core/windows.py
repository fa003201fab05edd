"""Windows by name."""

from collections.abc import Callable
from typing import Literal, get_args

import numpy as np

from .._checks import choice
from ..modules.arguments import as_array

_SYMMETRIC: dict[str, Callable[[int], np.ndarray]] = {
    "hamming": np.hamming,
    "hann": np.hanning,
    "povey": lambda length: np.hanning(length).clip(min=0) ** 0.85,
    "blackman": np.blackman,
    "bartlett": np.bartlett,
    "rectangular": np.ones,
}
WindowName = Literal[
    "hamming", "hann", "povey", "blackman", "bartlett", "rectangular",
    "periodic_hamming", "periodic_hann", "periodic_blackman", "periodic_bartlett",
]  # fmt: skip


def window_values(window: object, length: int) -> np.ndarray:
    """A periodic window is the symmetric one of one more sample, without its last."""
    if isinstance(window, str):
        name = choice("window", window.lower(), get_args(WindowName))
        return _SYMMETRIC[name.removeprefix("periodic_")](length + name.startswith("periodic_"))[:length]
    values = as_array("window", window)
    if len(values) != length:
        raise ValueError(f"window has {len(values)} values, but win_length={length}.")
    return values
