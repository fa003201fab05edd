"""How well a front-end tells classes apart: a few statistics of each feature, and a linear discriminant on those."""

import numpy as np
import torch
from torch import Tensor

from ..core.base import BaseFrontEnd
from ..core.inspection import frames_last
from .sampling import Sample

_STRETCHES = 3
# The share of the covariance that is replaced by its diagonal.
_SHRINKAGE = 0.1


def statistics(frontend: BaseFrontEnd, sample: Sample) -> Tensor:
    """``(clips, features, 5)``: the mean in each third of the clip, the deviation, and the mean absolute change."""
    pieces = []
    for audio, lengths in sample.batches():
        features, counts = frames_last(frontend, frontend(audio, lengths)).float(), frontend.output_lengths(lengths)
        frames, counts = torch.arange(features.shape[2])[:, None], counts.clamp_min(1)[:, None, None]
        shares = (frames * _STRETCHES // counts == torch.arange(_STRETCHES)).float()
        means, is_own = features @ (shares / shares.sum(1, keepdim=True).clamp_min(1)), shares.sum(2, keepdim=True)
        deviations = ((features - features @ is_own / counts).square_() @ is_own / counts).sqrt()
        changes = features.diff().abs_() @ is_own[:, 1:] / counts
        pieces.append(torch.cat([means, deviations, changes], 2))
    return torch.cat(pieces)


def _class_means(values: Tensor, classes: Tensor, n_classes: int) -> tuple[Tensor, Tensor]:
    counts = torch.bincount(classes, minlength=n_classes)
    sums = values.new_zeros(n_classes, values.shape[1]).index_add_(0, classes, values)
    return sums / counts.clamp_min(1)[:, None], counts


def _standardized(found: Tensor) -> Tensor:
    values = found.flatten(1).double()
    return (values - values.mean(0)) / values.std(0).clamp_min(1e-12)


def scores(found: Tensor, sample: Sample, folds: np.ndarray) -> np.ndarray:
    """For each fold, the probability that a discriminant from the other folds gives the true class, by class."""
    values, classes, results = _standardized(found), torch.from_numpy(sample.classes), []
    for fold in range(folds.max() + 1):
        is_held = torch.from_numpy(folds == fold)
        means, counts = _class_means(values[~is_held], classes[~is_held], len(sample.names))
        residuals = (values[~is_held] - means[classes[~is_held]]).float()
        covariance = (1 - _SHRINKAGE) * (residuals.T @ residuals).double() / len(residuals)
        covariance.diagonal().mul_(1 / (1 - _SHRINKAGE)).add_(1e-4)
        weights = torch.cholesky_solve(means.T, torch.linalg.cholesky(covariance))
        logits = (values[is_held] @ weights - (means.T * weights).sum(0) / 2).masked_fill(counts == 0, -torch.inf)
        right = logits.softmax(1).gather(1, classes[is_held, None])
        by_class, tested = _class_means(right, classes[is_held], len(sample.names))
        results.append(float(by_class[tested > 0].mean()))
    return np.array(results)


def _shares_between_classes(found: Tensor, sample: Sample) -> np.ndarray:
    """For each feature, the share of its statistics' variance that lies between the classes, beyond chance."""
    values, n_classes = _standardized(found), len(sample.names)
    means, counts = _class_means(values, torch.from_numpy(sample.classes), n_classes)
    between = (counts[:, None] * means.square()).sum(0) - (n_classes - 1)
    return (between / len(values)).view(found.shape[1:]).mean(1).clamp_min(0).numpy()


def relevance(found: Tensor, sample: Sample) -> np.ndarray:
    """How much the classes differ in each band: in its own statistics, or in its mean over a neighbour's.

    The ratio shows a small change of frequency, whatever the sound's level.
    """
    ratios = _shares_between_classes(found[..., :_STRETCHES].clamp_min(1e-30).log().diff(dim=1), sample)
    return np.max([_shares_between_classes(found, sample), np.append(ratios, 0), np.append(0, ratios)], 0)
