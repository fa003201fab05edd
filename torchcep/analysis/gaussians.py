"""The check that every function on diagonal Gaussians makes."""

from torch import Tensor


def check_gaussians(owner: str, means: Tensor, variances: Tensor | None, n_features: int | None = None) -> None:
    """`means` and `variances` are ``(..., features)``."""
    for tensor in (means, means if variances is None else variances):
        if not isinstance(tensor, Tensor) or not tensor.is_floating_point() or tensor.ndim == 0:
            raise TypeError(f"The {owner} means and variances must be floating-point tensors of shape (..., features).")
    if n_features is not None and means.shape[-1] != n_features:
        raise ValueError(f"The {owner} means have {means.shape[-1]} features, where {n_features} are expected.")
    if not means.isfinite().all():
        raise ValueError(f"The {owner} means hold NaN or infinity.")
    if variances is None:
        return
    if variances.shape != means.shape:
        raise ValueError(f"The {owner} means have shape {tuple(means.shape)}, but variances {tuple(variances.shape)}.")
    if not ((variances > 0) & variances.isfinite()).all():
        raise ValueError(f"The {owner} variances must be positive and finite; the least is {float(variances.min()):g}.")
