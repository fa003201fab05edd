"""The designs that a search tries, and the steps from one to the next."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..ops.runtime.sizes import next_power_of_two

# Two gaps between edges span so many bins at least, so that each filter holds one, and can learn.
_BINS_PER_FILTER = 1.2
_MOST_PADDING, _LARGEST_FFT, _GRID = 4, 16384, 4096
# Where no class differs, bands still lie this densely, as a share of their density where classes differ most.
_LEAST_RELEVANCE = 0.03


class Design(NamedTuple):
    """The edges' density from `low` to `high` is ``relevance(f) ** focus / (f + knee)``, all in Hz.

    With no focus, a knee of 700 Hz is mel, a small one logarithmic and a large one linear. A focus gathers the bands
    where the classes differ, also in several regions.
    """

    win_length: int
    low: float
    high: float
    knee: float
    focus: float


class Space(NamedTuple):
    """What a search may choose from. `relevance` is known at the `centers`, in Hz."""

    sample_rate: int
    n_bands: int
    win_lengths: list[int]
    centers: np.ndarray
    relevance: np.ndarray

    def edges_of(self, design: Design) -> np.ndarray:
        grid = np.geomspace(design.low + design.knee, design.high + design.knee, _GRID) - design.knee
        shares = self.relevance / max(self.relevance.max(), 1e-9)
        density = np.interp(grid[1:], self.centers, shares + _LEAST_RELEVANCE) ** design.focus
        totals = np.append(0, density.cumsum())
        edges = np.interp(np.linspace(0, totals[-1], self.n_bands + 2), totals, grid)
        return edges.round(2).clip(0, self.sample_rate / 2)

    def options_of(self, design: Design) -> dict[str, Any] | None:
        """A front-end's options; or None if the filters are so much finer than the window that they would all agree."""
        if not 0 <= design.low < design.high <= self.sample_rate / 2:
            return None
        edges = self.edges_of(design)
        if np.diff(edges).min() <= 0:
            return None
        needed = _BINS_PER_FILTER * self.sample_rate / (edges[2:] - edges[:-2]).min()
        n_fft = next_power_of_two(max(design.win_length, int(np.ceil(needed))))
        if n_fft > min(_MOST_PADDING * next_power_of_two(design.win_length), _LARGEST_FFT):
            return None
        return {"win_length": design.win_length, "n_fft": n_fft, "edges": edges.tolist()}

    def steps(self) -> Iterator[Callable[[Design], list[Design]]]:
        """Each gives the rivals of the best design so far: first far ones, and then near ones."""
        nyquist = self.sample_rate / 2

        def varying(name: str, values: Callable[[Design], Any]) -> Callable[[Design], list[Design]]:
            return lambda best: [best._replace(**{name: value}) for value in values(best)]

        windows = varying("win_length", lambda best: self.win_lengths)
        focuses = varying("focus", lambda best: (0, 1, 2))
        yield windows
        yield focuses
        yield varying("high", lambda best: [nyquist * share for share in (1, 0.7, 0.5, 0.25, 0.125, 0.06, 0.03)])
        yield varying("knee", lambda best: (20, 150, 700, 4000, 100 * nyquist))
        yield varying("low", lambda best: [best.high * share for share in (0.01, 0.03, 0.1, 0.25, 0.5, 0.7)])
        yield windows
        yield focuses
        for share in (0.3, 0.12):
            yield varying("high", partial(_near_highs, share, nyquist))
            yield varying("low", partial(_near_lows, share))
        yield varying("knee", lambda best: (best.knee / 3, best.knee * 3))


def _near_highs(share: float, nyquist: float, best: Design) -> list[float]:
    step = share * (best.high - best.low)
    return [best.high - step, min(best.high + step, nyquist)]


def _near_lows(share: float, best: Design) -> list[float]:
    step = share * min(best.high - best.low, 2 * best.low)
    return [best.low - step, best.low + step]
