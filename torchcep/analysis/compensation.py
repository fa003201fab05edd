"""Adapting Gaussians of cepstra, or of cepstral-time matrices, to additive noise (Milner and Vaseghi)."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from .._checks import number
from .._docstrings import documented
from ..core.base import BaseFrontEnd
from ..core.inspection import plan_of
from ..ops.settings import LOG
from ..stages import TemporalDCT
from .gaussians import check_gaussians

_VALUES_AT_ONCE = 2**18


def cepstral_transform(frontend: BaseFrontEnd) -> Tensor:
    """The float64 matrix T from log band energies to the features of an `MFCC` or a `CepstralTimeMatrix`.

    Args:
        frontend: It must keep c0 and column 0, and have no deltas, normalisation or subtraction.
    """
    plan = plan_of(frontend)
    tail = plan.tail
    along_time = tail[0] if len(tail) == 1 and isinstance(tail[0], TemporalDCT) else None
    if plan.settings.compression != LOG or not plan.bands.linear or (tail and along_time is None):
        raise ValueError(
            "Compensation needs features that are a linear map of log energies: "
            "MFCC or CepstralTimeMatrix, with no deltas, normalisation or subtraction."
        )
    matrix = frontend.table("matrix")
    transform = torch.tensor(matrix if along_time is None else np.kron(along_time.table("taps"), matrix))
    _inverse(transform)
    return transform


def _inverse(transform: Tensor) -> Tensor:
    """The way back to log energies: the transpose for a plain DCT, and right after a lifter too."""
    if transform.ndim != 2:
        raise ValueError(f"transform must be a matrix, (features, bands), not of shape {tuple(transform.shape)}.")
    inverse = torch.linalg.pinv(transform.double())
    level = inverse @ transform.double().sum(1)
    if not torch.allclose(level, torch.ones_like(level), atol=1e-3):
        raise ValueError(
            "These features lack row 0 or column 0, so they say nothing of the level that noise is added to. "
            "Keep c0, and in a CepstralTimeMatrix set keep_c0=True and keep_dc=True."
        )
    return inverse


def _common_shape(speech: Tensor, noise: Tensor) -> torch.Size:
    try:
        return torch.broadcast_shapes(speech.shape, noise.shape)
    except RuntimeError:
        shapes = f"{tuple(speech.shape)} and {tuple(noise.shape)}"
        raise ValueError(f"The shapes of the speech and noise means disagree: {shapes}.") from None


def wiener_offsets(means: Tensor, noise_mean: Tensor, transform: Tensor) -> Tensor:
    """The state-based Wiener filter: what to add to a noisy observation before each Gaussian scores it.

    Args:
        means: Of clean speech, ``(..., features)``.
        noise_mean: ``(..., features)``, which broadcasts with `means`.
        transform: ``(features, bands)``, from `cepstral_transform`.

    References:
        B. P. Milner and S. V. Vaseghi, "An analysis of cepstral-time matrices for noise and channel robust speech
        recognition", Eurospeech, 1995.
    """
    inverse = _inverse(transform).to(means.device)
    check_gaussians("speech", means, None, len(transform))
    check_gaussians("noise", noise_mean, None, len(transform))
    _common_shape(means, noise_mean)
    speech, noise = means.double() @ inverse.mT, noise_mean.double() @ inverse.mT
    return ((speech - torch.logaddexp(speech, noise)) @ transform.to(inverse).mT).to(means.dtype)


@documented
def combine_models(
    means: Tensor,
    variances: Tensor,
    noise_mean: Tensor,
    noise_variance: Tensor,
    transform: Tensor,
    *,
    gain: float = 1.0,
) -> tuple[Tensor, Tensor]:
    """Parallel model combination: the diagonal Gaussians of ``gain * speech + noise``, taken as log-normal.

    Args:
        means: Of clean speech, ``(..., features)``.
        variances: Of the same shape, above 0.
        noise_mean: ``(..., features)``, which broadcasts with `means`.
        noise_variance: Of the same shape, above 0.
        transform: ``(features, bands)``, from `cepstral_transform`.
        gain: Multiplies the speech's linear energies. Above 0.

    Returns:
        The new means and variances.

    References:
        B. P. Milner and S. V. Vaseghi, "An analysis of cepstral-time matrices for noise and channel robust speech
        recognition", Eurospeech, 1995.
    """
    inverse, log_gain = _inverse(transform).to(means.device), math.log(number("gain", gain, above=True))
    check_gaussians("speech", means, variances, len(transform))
    check_gaussians("noise", noise_mean, noise_variance, len(transform))
    shape = _common_shape(means, noise_mean)
    # Each Gaussian takes a full covariance over the bands, so they go through in groups that fit a cache.
    size, transform = max(_VALUES_AT_ONCE // len(inverse) ** 2, 1), transform.to(inverse)

    def log_normals(mean: Tensor, variance: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        groups = (tensor.double().expand(shape).reshape(-1, shape[-1]).split(size) for tensor in (mean, variance))
        return (_log_normal(some_means, spreads, inverse) for some_means, spreads in zip(*groups, strict=True))

    noises = log_normals(noise_mean, noise_variance)
    if noise_mean.ndim == 1:
        noises = itertools.repeat(_log_normal(noise_mean[None].double(), noise_variance[None].double(), inverse))
    results = [
        _combine(*pair, log_gain, transform) for pair in zip(log_normals(means, variances), noises, strict=False)
    ]
    new_means, new_variances = (torch.cat(parts).view(shape).to(means.dtype) for parts in zip(*results, strict=True))
    return new_means, new_variances


def _log_normal(means: Tensor, variances: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
    """The log of the linear energies' means, and their covariance relative to those means."""
    covariance = (inverse * variances[:, None]) @ inverse.mT
    return means @ inverse.mT + covariance.diagonal(0, 1, 2) / 2, covariance.expm1()


def _combine(
    speech: tuple[Tensor, Tensor], noise: tuple[Tensor, Tensor], log_gain: float, transform: Tensor
) -> tuple[Tensor, Tensor]:
    # Working with each source's share of the sum keeps any level from overflowing.
    total = torch.logaddexp(speech[0] + log_gain, noise[0])
    speech_share, noise_share = (speech[0] + log_gain - total).exp(), (noise[0] - total).exp()
    relative = speech_share[:, :, None] * speech[1] * speech_share[:, None]
    covariance = (relative + noise_share[:, :, None] * noise[1] * noise_share[:, None]).log1p()
    means = (total - covariance.diagonal(0, 1, 2) / 2) @ transform.mT
    # The approximation does not promise a positive variance.
    return means, ((transform @ covariance) * transform).sum(-1).clamp_min(1e-12)
