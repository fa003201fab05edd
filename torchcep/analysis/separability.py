"""How far apart a front-end sets the phones (Sarikaya and Hansen)."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .._checks import whole_number
from .gaussians import check_gaussians

_PARTS = 3


def three_part_gaussians(batches: Iterable[tuple[Tensor, ...]], n_phones: int) -> tuple[Tensor, Tensor]:
    """Cuts each phone segment into thirds, and joins the thirds' diagonal Gaussians into one for each phone.

    Args:
        batches: Pairs of features ``(..., features, frames)`` and phone numbers ``(..., frames)``. A run of equal
            numbers is a segment, and negative ones mark padding. Where a phone may follow itself, add a third tensor
            like the labels, true at each segment's first frame.
        n_phones: The number of phones, from 1 to 2,048. Every label is below it.

    Returns:
        Means and variances, ``(n_phones, 3 * features)``, in float64.

    References:
        R. Sarikaya and J. H. L. Hansen, "Analysis of the root-cepstrum for acoustic modeling and fast decoding in
        speech recognition", Eurospeech, 2001.
    """
    sums = None
    for features, labels, *starts in batches:
        if features.ndim < 2 or labels.shape != features.shape[:-2] + features.shape[-1:]:
            raise ValueError(f"labels of shape {tuple(labels.shape)} do not match features of {tuple(features.shape)}.")
        if labels.is_floating_point() or (labels >= whole_number("n_phones", n_phones)).any():
            raise ValueError(f"labels must be whole numbers below n_phones={n_phones}.")
        cells = (labels * _PARTS + _thirds(labels, *starts))[labels >= 0]
        frames = features.detach().mT[labels >= 0].double()
        if sums is None:
            sums = frames.new_zeros(n_phones * _PARTS, 3, frames.shape[1])
        if frames.shape[1] != sums.shape[2]:
            raise ValueError(f"One batch has {sums.shape[2]} features and another {frames.shape[1]}.")
        sums.index_add_(0, cells, torch.stack([torch.ones_like(frames), frames, frames * frames], 1))
    if sums is None:
        raise ValueError("There are no batches.")
    if scarce := (sums[:, 0, 0] < 2).view(n_phones, _PARTS).any(1).nonzero()[:, 0].tolist():
        raise ValueError(f"Phones {scarce} have too few frames for a variance in each third. Leave them out.")
    means, squares = (sums[:, order] / sums[:, 0] for order in (1, 2))
    return means.view(n_phones, -1), (squares - means * means).view(n_phones, -1)


def _thirds(labels: Tensor, starts: Tensor | None = None) -> Tensor:
    """Which third of its segment each frame lies in."""
    begins = labels != labels.roll(1, -1)
    begins[..., :1] = True
    begins = (begins if starts is None else begins | starts.bool()).flatten()
    segments = begins.cumsum(0) - 1
    into = torch.arange(len(begins), device=labels.device) - begins.nonzero()[:, 0][segments]
    return (_PARTS * (2 * into + 1) // (2 * segments.bincount()[segments])).view(labels.shape)


def bhattacharyya_distances(means: Tensor, variances: Tensor) -> Tensor:
    """The distances between all pairs of diagonal Gaussians, ``(..., phones, phones)``.

    Args:
        means: ``(..., phones, features)``.
        variances: Of the same shape, above 0.
    """
    check_gaussians("phone", means, variances)
    if means.ndim < 2:
        raise ValueError(f"means must have shape (..., phones, features), not {tuple(means.shape)}.")
    pooled = (variances[..., None, :] + variances[..., None, :, :]) / 2
    apart = (means[..., None, :] - means[..., None, :, :]) ** 2 / (8 * pooled)
    unlike = ((pooled / variances[..., None, :]).log() + (pooled / variances[..., None, :, :]).log()) / 4
    return (apart + unlike).sum(-1)


def average_distances(means: Tensor, variances: Tensor) -> Tensor:
    """Each phone's mean distance to all the others, ``(..., phones)``.

    Args:
        means: ``(..., phones, features)``.
        variances: Of the same shape, above 0.
    """
    distances = bhattacharyya_distances(means, variances)
    if distances.shape[-1] < 2:
        raise ValueError("A distance to other phones needs at least two phones.")
    return distances.sum(-1) / (distances.shape[-1] - 1)


def compare_separability(candidate: tuple[Tensor, Tensor], baseline: tuple[Tensor, Tensor]) -> Tensor:
    """Phone by phone, the candidate's average distance minus the baseline's.

    Args:
        candidate: Means and variances, as `three_part_gaussians` gives them.
        baseline: The same, for the same phones.
    """
    ours, theirs = average_distances(*candidate), average_distances(*baseline)
    if ours.shape != theirs.shape:
        raise ValueError(f"The candidate has phones of shape {tuple(ours.shape)}, the baseline {tuple(theirs.shape)}.")
    return ours - theirs
