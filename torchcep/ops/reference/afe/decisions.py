"""The AFE's running decisions, one number a block. They pass no gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .building_blocks import move


class EachItem:
    """Keeps a decider for each item, and calls it with the age and the values of every block from the item's start."""

    def __init__(self, make_decider: Callable[[], Callable[..., Any]], before_start: Any) -> None:
        self._make_decider, self._before_start = make_decider, before_start
        self._deciders: list[Callable[..., Any]] = []

    def __call__(self, ages: Tensor, *values: Tensor) -> Tensor:
        """All are ``(batch, blocks, 1)``. The result has the decider's one or more values in the last dimension."""
        self._deciders = self._deciders or [self._make_decider() for _ in ages]
        items = zip(self._deciders, torch.cat([ages, *values], 2).tolist(), strict=True)
        decided = [[decide(*block) if block[0] else self._before_start for block in item] for decide, item in items]
        return torch.tensor(decided, dtype=torch.float64, device="cpu").view(*ages.shape[:2], -1)


class _Hangover:
    """After five loud blocks in a row, fifteen more count as speech."""

    def __init__(self) -> None:
        self.run = self._hold = 0

    def is_speech(self, is_loud: bool) -> bool:
        if is_loud:
            self.run += 1
            return True
        hold, self.run = 15 if self.run > 4 else self._hold, 0
        self._hold = max(hold - 1, 0)
        return hold > 0


class SpeechTest:
    """The first Wiener pass's detector: whether the block is a pause, and whether speech has lasted five blocks."""

    def __init__(self) -> None:
        self._quiet, self._hangover = 0.0, _Hangover()

    def __call__(self, age: float, energy: float) -> tuple[bool, bool]:
        if age < 10:
            self._quiet = move(self._quiet, energy, 1 / age)
        elif energy - self._quiet < 20:
            self._quiet = move(self._quiet, energy, 0.03 if energy < self._quiet else 0.01)
        self._quiet = max(self._quiet, 80)
        is_speech = age >= 5 and self._hangover.is_speech(energy - self._quiet > 15)
        return not is_speech, self._hangover.run > 4


class UpperSpeechTest:
    """Whether the band from 4 to 8 kHz is in a pause."""

    def __init__(self) -> None:
        self._quiet, self._hangover = 0.0, _Hangover()

    def __call__(self, age: float, energy: float) -> bool:
        if age < 10:
            self._quiet = move(self._quiet, energy, 1 / age)
        elif energy - self._quiet < 1.2:
            self._quiet = move(self._quiet, energy, 0.02 if energy < self._quiet else 0.005)
        return not self._hangover.is_speech(energy - self._quiet > 2.2)


class Depth:
    """How much of the second pass's gain applies: 0.8 in noise alone, and down to 0.1 in speech."""

    def __init__(self) -> None:
        self._low_snr, self._depth = 0.0, 0.8

    def __call__(self, age: float, snr: float, signal: float) -> float:
        if age < 10:
            self._low_snr = move(self._low_snr, snr, 1 / age)
        elif snr - self._low_snr < 10:
            self._low_snr = move(self._low_snr, snr, 0.05 if snr < self._low_snr else 0.01)
        if signal > 100:
            self._depth = min(self._depth + 0.15, 0.8) if snr < self._low_snr + 3.5 else max(self._depth - 0.3, 0.1)
        return self._depth
