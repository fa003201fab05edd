"""Our figure for a claim, its confidence interval, and the verdict that follows from them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

MODELS = {"hmm": "HMM", "conv": "Neural model"}
# Those two hear isolated words. The third is trained and tested on the continuous corpus.
SENTENCES = "sentences"
ALL_MODELS = {**MODELS, SENTENCES: "Neural model, sentences"}
_SHORT_NAMES = {"hmm": "HMM", "conv": "neural", SENTENCES: "sentences"}
_RESAMPLES = 2000


@dataclass(frozen=True)
class Errors:
    """A system's errors in each condition, ``(seeds, speakers)``, and each speaker's words."""

    counts: dict[str, np.ndarray]
    words: np.ndarray

    def rate(self, *conditions: str) -> float:
        """The mean over the seeds and the conditions."""
        return float(np.mean([self.counts[name].mean(0).sum() for name in conditions]) / self.words.sum())

    def resampled(self, speakers: np.ndarray, rng: np.random.Generator) -> "Errors":
        n_seeds = len(next(iter(self.counts.values())))
        chosen = np.ix_(rng.integers(n_seeds, size=n_seeds), speakers)
        return Errors({name: counts[chosen] for name, counts in self.counts.items()}, self.words[speakers])


class Estimate(NamedTuple):
    """With its 95% interval. Larger is better, and 0 is no effect unless a Claim says otherwise."""

    value: float
    low: float
    high: float


def bootstrap(statistic: Callable[..., float | None], *systems: Errors) -> Estimate | None:
    """Resamples the test speakers, the same ones for all systems, and each system's seeds."""
    rng, n_speakers = np.random.default_rng(0), len(systems[0].words)
    samples = []
    for _ in range(_RESAMPLES):
        speakers = rng.integers(n_speakers, size=n_speakers)
        samples.append(statistic(*(system.resampled(speakers, rng) for system in systems)))
    value, defined = statistic(*systems), [sample for sample in samples if sample is not None]
    if value is None or len(defined) < 0.95 * _RESAMPLES:
        return None
    return Estimate(value, *np.quantile(defined, [0.025, 0.975]))


def reduction(ours: Errors, baseline: Errors, *conditions: str) -> Estimate | None:
    """By how many percent `ours` has less than `baseline`."""
    return bootstrap(
        lambda a, b: 100 * (1 - a.rate(*conditions) / base) if (base := b.rate(*conditions)) else None, ours, baseline
    )


@dataclass(frozen=True)
class Claim:
    """`paper` is the least that the paper reports, or None where it gives only a direction."""

    text: str
    paper: float | None
    estimates: dict[str, Estimate | None]
    unit: str = "%"
    no_effect: float = 0.0

    def verdict(self, estimate: Estimate) -> str:
        if estimate.low <= self.no_effect:
            return "does not hold here"
        return "holds" if self.paper is None or estimate.high >= self.paper else "holds in part"

    def cell(self, column: str) -> str:
        if column not in self.estimates:
            return "does not apply"
        if (estimate := self.estimates[column]) is None:
            return "not measurable"
        digits = 0 if self.unit == "%" else 1
        value, low, high = (f"{figure:z.{digits}f}" for figure in estimate)
        return f"{value}{self.unit} ({low} to {high}): **{self.verdict(estimate)}**"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in (header, ["---"] * len(header), *rows))


def claims_table(claims: Sequence[Claim], columns: dict[str, str] = MODELS) -> str:
    rows = ([c.text, "a gain" if c.paper is None else f"{c.paper:g}{c.unit}", *map(c.cell, columns)] for c in claims)
    return table(["Claim", "Paper", *columns.values()], rows)


Systems = dict[str, dict[str, Errors]]


def errors_table(systems: Systems, columns: dict[str, Sequence[str]]) -> str:
    """`systems` is by name, then model. Each column is a mean over conditions."""
    models = [model for model in ALL_MODELS if any(model in by_model for by_model in systems.values())]

    def cell(by_model: dict[str, Errors], conditions: Sequence[str]) -> str:
        return " / ".join(
            f"{100 * by_model[model].rate(*conditions):.1f}" if model in by_model else "-" for model in models
        )

    rows = (
        [name, *(cell(by_model, conditions) for conditions in columns.values())] for name, by_model in systems.items()
    )
    return table([f"Errors in %, {' / '.join(_SHORT_NAMES[model] for model in models)}", *columns], rows)


def fewer_errors(systems: Systems, ours: str, baseline: str, conditions: Sequence[str]) -> dict[str, Estimate | None]:
    return {model: reduction(errors, systems[baseline][model], *conditions) for model, errors in systems[ours].items()}


def noisy(kinds: Iterable[str], snrs: Iterable[float]) -> list[str]:
    return [f"{kind}_{snr:g}db" for snr in snrs for kind in kinds]
