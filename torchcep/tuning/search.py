"""`tune`: a search among designs, and a trial of the winner against the front-end that was given."""

import copy
import sys
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._checks import flag, number, whole_number
from .._docstrings import documented
from .._progress import progress_bar
from ..core.inspection import placement_of
from ..frontends import FrontEnd
from ..modules.registry import is_ours, name_of
from ..stages import Root
from ..stages.filterbanks import EdgeFilterbank
from ..stages.fitted import FittedStage, passing_through
from . import probe
from .designs import Design, Space
from .sampling import Sample, add_noise, draw_sample

Tuned = TypeVar("Tuned", bound=FrontEnd)

_SHORTEST_WINDOW, _LONGEST_WINDOW, _MOST_WINDOW_SAMPLES = 0.004, 0.3, 8192
_MEL_KNEE, _SURVEYED_BANDS, _ROOT_OF_MAGNITUDES = 700.0, 128, 0.2
# Gains are factors on the odds of the true class, which mean the same on an easy task and a hard one. A rival needs the
# first, or the search would wander after chance. It needs the second for another window, since statistics over a whole
# clip do not miss the detail in time that a network would.
_LEAST_STEP, _LEAST_STEP_TO_A_WINDOW = 1.02, 1.15
# The winner needs this over the given design, since a linear probe gains by changes that a network does not need.
_LEAST_GAIN = 1.6


class Outcome(NamedTuple):
    # The options that differ from the given front-end's. There are none if it is kept.
    changes: dict[str, Any]
    summary: str
    sample: Sample


def _odds(scores: np.ndarray) -> float:
    """Bounded, so that nothing is gained where almost all is right already."""
    return (scores.mean() + 0.005) / (1.005 - scores.mean())


def _is_clearly_better(new: np.ndarray, old: np.ndarray, n_clips: int) -> bool:
    """Of their scores in each fold. Among fifty designs, chance alone gives one a lead of two standard errors."""
    middle = (new + old).mean() / 2
    by_chance = 3 * np.sqrt(2 * middle * (1 - middle) / n_clips)
    return (new - old).mean() > max((new - old).std(ddof=1), by_chance) and _odds(new) > _LEAST_GAIN * _odds(old)


def check_tunable(frontend: object) -> None:
    if not (isinstance(frontend, FrontEnd) and is_ours(type(frontend))):
        raise TypeError(
            f"tune builds its front-end anew, and so takes a FrontEnd, or a named one such as Fbank, but not "
            f"{name_of(type(frontend))}."
        )
    if not isinstance(frontend.filterbank, EdgeFilterbank):
        raise ValueError("tune moves the filters' edges, and this front-end has none. Use a filterbank by its name.")


def with_changes(frontend: FrontEnd, changes: Mapping[str, Any]) -> dict[str, Any]:
    """The `changes`, with those that follow from them."""
    window, length = frontend.arguments()["window"], changes["win_length"]
    if not isinstance(window, str):
        window = np.interp(np.linspace(0, len(window) - 1, length), np.arange(len(window)), window).tolist()
        changes = {**changes, "window": window}
    return {**changes, "f_min": None, "f_max": None}


def _rebuilt(frontend: Tuned, changes: Mapping[str, Any]) -> Tuned:
    """On the CPU. What it learns starts afresh, since that was learned for other bands."""
    arguments = copy.deepcopy(frontend.arguments()) | dict(changes)
    rebuilt = type(frontend)(*arguments.pop("stages", ()), **arguments).to("cpu", torch.float32)
    rebuilt.reset_parameters()
    return rebuilt


class _Search:
    def __init__(self, frontend: FrontEnd, sample: Sample, seed: int) -> None:
        self._frontend, self._sample, self._seed = frontend, sample, seed

    def statistics(self, frontend: FrontEnd) -> Tensor:
        """Every design hears the same draws of `Degrade`. Stored statistics are passed over: the probe has its own."""
        frontend.eval()
        if frontend.degrade is not None:
            frontend.degrade.train().strength = 1.0
        with passing_through([each for each in frontend.modules() if isinstance(each, FittedStage)]):
            torch.default_generator.manual_seed(self._seed)
            return probe.statistics(frontend, self._sample)

    def roots_of_bands(self, changes: Mapping[str, Any]) -> Tensor:
        """Without the front-end's stages, and with a hop that grows with the FFT, each design costs about the same."""
        frontend, options = self._frontend, self._frontend.arguments()
        shared = {name: options[name] for name in ("sample_rate", "window", "preemphasis", "power", "filterbank")}
        hop_length = max(frontend.hop_length, changes["win_length"] // 4, changes["n_fft"] // 8)
        shared |= {"hop_length": hop_length, "degrade": copy.deepcopy(frontend.degrade), "floor": 1e-20}
        root = Root(min(_ROOT_OF_MAGNITUDES / options["power"], 1))
        return self.statistics(FrontEnd(root, **shared | with_changes(frontend, changes)).float())

    def space(self, most_samples: float) -> Space:
        frontend, rate = self._frontend, self._frontend.sample_rate
        # A window of more than half a clip would leave few frames.
        longest = min(
            _LONGEST_WINDOW * rate, _MOST_WINDOW_SAMPLES, float(self._sample.lengths.float().quantile(0.1)) / 2
        )
        sizes = {2**power for power in range(4, 14) if _SHORTEST_WINDOW * rate <= 2**power <= longest}
        sizes = {size for size in sizes if size >= frontend.hop_length and not 0.75 < size / frontend.win_length < 1.33}
        windows = sorted(size for size in {*sizes, int(min(frontend.win_length, most_samples))} if size <= most_samples)
        survey = Space(rate, _SURVEYED_BANDS, windows, np.zeros(1), np.ones(1))
        edges = survey.edges_of(Design(0, 0, rate / 2, rate / 16, 0))
        changes = {"win_length": min(frontend.win_length, 2048), "n_fft": 2048, "edges": edges.tolist()}
        relevance = probe.relevance(self.roots_of_bands(changes), self._sample)
        return Space(rate, frontend.filterbank.n_bands, windows, edges[1:-1], relevance)

    def best_design(self, space: Space, folds: np.ndarray, shows_progress: bool) -> Design | None:
        scores: dict[Design, float] = {}

        def score(design: Design) -> float:
            if design not in scores:
                changes = space.options_of(design)
                found = None if changes is None else self.roots_of_bands(changes)
                scores[design] = 0 if found is None else _odds(probe.scores(found, self._sample, folds))
            return scores[design]

        window = min(self._frontend.win_length, space.win_lengths[-1])
        best = Design(window, min(20.0, space.sample_rate / 200), space.sample_rate / 2, _MEL_KNEE, 0)
        for step in progress_bar(list(space.steps()), "Tuning", leave=False, disable=not shows_progress):
            rival = max(step(best), key=score)
            least = _LEAST_STEP if rival.win_length == best.win_length else _LEAST_STEP_TO_A_WINDOW
            best = rival if score(rival) > least * score(best) else best
        return best if score(best) else None


def _described(frontend: FrontEnd) -> str:
    edges: Any = frontend.edges
    window = f"a window of {1000 * frontend.win_length / frontend.sample_rate:.3g} ms"
    bands = f"{len(edges) - 2} bands from {edges[0]:.0f} to {edges[-1]:.0f} Hz"
    return f"{window} and {bands}, half of them below {edges.median():.0f} Hz"


def search(
    frontend: FrontEnd, sample: Sample, max_window: float | None, rng: np.random.Generator, shows_progress: bool
) -> Outcome:
    """`sample` is at the front-end's `input_rate`."""
    most_samples = (
        np.inf
        if max_window is None
        else number("max_window", max_window, 2 / frontend.sample_rate) * frontend.sample_rate
    )
    with (
        torch.device("cpu"),
        torch.no_grad(),
        torch.inference_mode(False),
        torch.random.fork_rng([]),
        torch.autocast("cpu", enabled=False),
    ):
        given = copy.deepcopy(frontend).to("cpu", torch.float32)
        if (resampler := given.resampler) is not None:
            lengths, given.input_rate = resampler.output_lengths(sample.lengths), None
            sample = sample._replace(audio=resampler(sample.audio, sample.lengths), lengths=lengths)
        if given.output_lengths(int(sample.lengths.median())) == 0:
            raise ValueError(f"Most clips are too short for one frame of {given.win_length} samples.")
        searcher = _Search(given, sample, int(rng.integers(2**31)))
        space = searcher.space(most_samples + 1e-6)
        if (design := searcher.best_design(space, sample.folds(rng), shows_progress)) is None:
            raise ValueError(
                f"No window that is allowed can resolve {space.n_bands} bands. Use fewer, or longer windows."
            )
        changes = with_changes(given, space.options_of(design) or {})
        # The trial has new folds, and the front-ends' own stages.
        rival, splits = _rebuilt(given, changes), [sample.folds(rng) for _ in range(2)]
        old, new = (
            np.concatenate([probe.scores(found, sample, folds) for folds in splits])
            for found in map(searcher.statistics, (given, rival))
        )
    figures = (
        f"The probe's errors on {len(sample.audio)} clips: {1 - new.mean():.1%}, and {1 - old.mean():.1%} as given"
    )
    figures += f" (the folds' spread is {100 * (new - old).std(ddof=1):.1f} points)."
    if given.win_length > most_samples + 1e-6 or _is_clearly_better(new, old, len(sample.audio)):
        return Outcome(changes, f"Chose {_described(rival)}. {figures}", sample)
    return Outcome({}, f"Kept the given design: the best other has {_described(rival)}. {figures}", sample)


@documented
def tune(
    frontend: Tuned,
    clips: Sequence[Tensor],
    labels: Sequence[Hashable] | Tensor,
    groups: Sequence[Hashable] | Tensor | None = None,
    *,
    noise: Sequence[Tensor] | None = None,
    snr: tuple[float, float] = (0.0, 20.0),
    max_window: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Tuned:
    """A new front-end like the given one, with the window and the filters' edges that suit these labelled clips.

    It keeps the rate, the hop, the number of bands and the stages. It searches with a linear probe, on the CPU, and on
    at most 1,200 clips. The result is a copy of the given front-end, unless the winner gains more than the folds' own
    spread and than chance would give, and raises the odds of the true class by 60%. What it learns then starts afresh,
    fitted statistics are fitted again, and a longer window gives fewer frames unless they are centred.

    Args:
        frontend: A `FrontEnd` or a named one, whose filters stand on edges. If it has `degrade`, the probe hears that.
        clips: Each is ``(samples,)``, at the front-end's `input_rate`. Only those that are sampled are read, so it may
            be any object with a length and indices. Of a long clip, the loudest 131,072 samples count.
        labels: Each clip's class: any names or numbers. A class of fewer than four clips is left out.
        groups: Each clip's speaker, instrument or recording, or None. The probe is tested on groups that it has not
            heard.
        noise: Clips of the noise that the model will meet, at the same rate, or None. They are added to three clips in
            four.
        snr: The range of their SNR, in dB.
        max_window: The longest window to allow, in seconds, for a limit on latency; or None for 0.3. A front-end whose
            own is longer than a given limit is never kept.
        seed: The same seed and clips give the same result. torch's random sequence is left alone.
        progress: Shows a bar, and then what it chose and what the probe gained.

    Example:
        >>> import torchcep
        >>> time, notes = torch.arange(8000) / 16000, torch.arange(120) % 6
        >>> tones = torch.sin(2 * torch.pi * (5000 + 15 * notes[:, None]) * time)
        >>> clips = (0.5 + torch.rand(120, 1)) * tones + 0.3 * torch.randn(120, 8000)
        >>> tuned = tune(torchcep.Fbank(n_mels=8), clips, notes, progress=False)
        >>> int(((tuned.edges > 4500) & (tuned.edges < 5500)).sum()) > 3
        True
    """
    check_tunable(frontend)
    rng = np.random.default_rng(whole_number("seed", seed, 0, 2**63))
    sample = draw_sample(clips, labels, groups, rng)
    if noise is not None:
        low, high = (number("snr", each, -100, 100) for each in snr)
        add_noise(sample, [noise] if isinstance(noise, Tensor) and noise.ndim == 1 else noise, (low, high), rng)
    outcome = search(frontend, sample, max_window, rng, flag("progress", progress))
    if progress:
        print(outcome.summary, file=sys.stderr)
    if not outcome.changes:
        return copy.deepcopy(frontend)
    with torch.device("cpu"):
        tuned = _rebuilt(frontend, outcome.changes)
    if any(isinstance(each, FittedStage) and each.is_fitted for each in frontend.modules()):
        tuned.eval().fit(list(sample.batches()))
    return tuned.to(*placement_of(frontend)).train(frontend.training)
