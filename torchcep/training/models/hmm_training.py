"""Baum-Welch training of the word HMMs.

hmmlearn runs the forward-backward passes. The sums are kept here, because its own cannot tie one silence across words.
"""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from hmmlearn.base import BaseHMM
from torch import Tensor

from ..._progress import progress_bar
from .hmm import Mixtures, WordHMMs

_VARIANCE_FLOOR = 0.01
_SPLIT_OFFSET = 0.2
_LEAST_COUNT = 2.0
_SPEECH_SHARE = 0.05

# Features (batch, features, frames), frame counts, word numbers, and each frame's power (batch, frames) on request.
Example = tuple[Tensor, Tensor, Tensor, Callable[[], Tensor]]


class _Path(BaseHMM):
    """A left-to-right chain whose observations are already each state's log density."""

    def __init__(self, stay: np.ndarray) -> None:
        super().__init__(n_components=len(stay))
        self.stay = stay
        self.startprob_ = np.pad([0.5, 0.5], (0, len(stay) - 2))
        self.transmat_ = np.diag(np.append(stay[:-1], 1)) + np.diag(1 - stay[:-1], 1)

    def _compute_log_likelihood(self, X: np.ndarray) -> np.ndarray:
        return X


def _even_occupancy(power: Tensor, frames: Tensor, n_states: int) -> Tensor:
    """The start: silence outside the loud stretch of each clip, and the word's states evenly within it."""
    times = torch.arange(power.shape[1])
    loud = (power >= _SPEECH_SHARE * power.amax(1, keepdim=True)).int()
    first = (loud.argmax(1, keepdim=True) - 3).clamp_min(0)
    last = torch.minimum(power.shape[1] + 3 - loud.flip(1).argmax(1, keepdim=True), frames[:, None])
    places = ((times - first) * (n_states - 2) // (last - first) + 1).clamp(0, n_states - 1)
    return torch.nn.functional.one_hot(places[times < frames[:, None]], n_states).float()


def _occupancy(densities: Tensor, frames: Tensor, stay: Tensor) -> Tensor:
    ending = densities.double()
    ending[frames.cumsum(0) - 1, :-2] = -1e10
    return torch.from_numpy(_Path(stay.double().numpy()).predict_proba(ending.numpy(), frames.tolist())).float()


def _expect(model: WordHMMs, examples: Iterable[Example], first_pass: bool) -> tuple[Tensor, Tensor, float]:
    """Each Gaussian's sums of ``[x, x * x, 1]``; how often each state is entered; and a frame's mean log density."""
    mixtures, n_states = model.mixtures(), model.paths.shape[1]
    sums = torch.zeros(*model.log_weights.shape, 2 * model.means.shape[-1] + 1, dtype=torch.float64)
    visits, log_density = torch.zeros_like(model.stay), 0.0
    for features, frames, words, read_power in examples:
        power = read_power() if first_pass else None
        for word, path in enumerate(model.paths):
            chosen = (words == word) & (frames >= n_states)
            if not chosen.any():
                continue
            counts = frames[chosen]
            moments = Mixtures.moments(features[chosen].mT[torch.arange(features.shape[-1]) < counts[:, None]])
            components = mixtures.components(moments, path)
            densities = components.logsumexp(-1)
            if power is None:
                occupancy = _occupancy(densities, counts, model.stay[path])
            else:
                occupancy = _even_occupancy(power[chosen], counts, n_states)
            log_density += float((occupancy * densities).sum())
            shares = (occupancy[..., None] * (components - densities[..., None]).exp()).flatten(1)
            # Denormal shares would slow the product below many times over.
            shares = shares.where(shares > 1e-8, 0)
            sums.index_add_(0, path, (shares.mT @ moments).double().unflatten(0, (n_states, -1)))
            visits[path[1:-1]] += len(counts)
            visits[0] += 2 * len(counts)
    if not visits.all():
        raise ValueError(f"A word has no training clip of {n_states} frames or more. Lower model.states.")
    return sums, visits, log_density / float(sums[..., -1].sum())


def _maximize(model: WordHMMs, sums: Tensor, visits: Tensor, active: int) -> None:
    def gaussian(totals: Tensor) -> tuple[Tensor, Tensor]:
        mean, square = (totals[..., :-1] / totals[..., -1:]).chunk(2, -1)
        return mean, square - mean * mean

    overall = sums.sum((0, 1))
    # A Gaussian that was given almost nothing leans on its state, and the state on all the data.
    states = sums.sum(1, keepdim=True) + 1e-3 * overall / overall[-1]
    means, variances = gaussian(sums + _LEAST_COUNT * states / states[..., -1:])
    model.means.copy_(means)
    model.variances.copy_(torch.maximum(variances, _VARIANCE_FLOOR * gaussian(overall)[1]).clamp_min(1e-12))
    model.log_weights.fill_(-math.inf)
    model.log_weights[:, :active] = (sums[:, :active, -1] + _LEAST_COUNT).log().log_softmax(-1)
    model.stay.copy_((1 - visits / states[:, 0, -1]).clamp(0.1, 0.99))


def _split(model: WordHMMs, active: int, wanted: int) -> None:
    """Parts each state's heaviest Gaussians in two."""
    states = torch.arange(len(model.means))[:, None]
    heaviest = model.log_weights.topk(wanted - active).indices
    offsets = _SPLIT_OFFSET * model.variances[states, heaviest].sqrt()
    model.log_weights[states, heaviest] -= math.log(2)
    for table in (model.log_weights, model.means, model.variances):
        table[:, active:wanted] = table[states, heaviest]
    model.means[:, active:wanted] += offsets
    model.means[states, heaviest] -= offsets


@torch.no_grad()
def train_hmms(
    model: WordHMMs, examples: Callable[[int], Iterable[Example]], passes: int, progress: bool
) -> Iterator[float]:
    """Starts with one Gaussian a state, and doubles them at even intervals. `examples` takes the pass's number.

    After each pass, it yields the loss with which that pass began: minus a frame's mean log density.
    """
    mixtures, active = model.log_weights.shape[1], 1
    sizes = (mixtures - 1).bit_length() + 1
    model.log_weights[:, 1:] = -math.inf
    for number in progress_bar(range(passes), desc="Baum-Welch", disable=not progress):
        while number and active < min(2 ** (number * sizes // passes), mixtures):
            _split(model, active, active := min(2 * active, mixtures))
        sums, visits, log_density = _expect(model, examples(number), number == 0)
        _maximize(model, sums, visits, active)
        yield -log_density
