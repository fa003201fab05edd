"""Figures derived from error rates."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def noise_curves(conditions: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[float, str]]:
    """For each kind of noise, its conditions' names by rising SNR."""
    noisy = sorted((about["snr"], name) for name, about in conditions.items() if about["kind"] == "noise")
    curves: dict[str, dict[float, str]] = {}
    for snr, name in noisy:
        curves.setdefault(conditions[name]["source"], {})[snr] = name
    return curves


def snr_shift(snrs: Any, errors: Any, baseline: Any, at: float | None = None) -> float | None:
    """How many dB more noise the `errors` curve takes than the baseline's, for equal errors. `snrs` rise.

    Measured `at` one error rate, or averaged over all that both curves reach; None where there are none.
    """
    # Chance wiggles would give one error rate several SNRs.
    curves = [np.minimum.accumulate(np.asarray(curve, float))[::-1] for curve in (errors, baseline)]
    low, high = max(curve[0] for curve in curves), min(curve[-1] for curve in curves)
    if low >= high or (at is not None and not low <= at <= high):
        return None
    levels = np.linspace(low, high, 51)[1:-1] if at is None else np.array([at])
    ours, theirs = (np.interp(levels, curve, np.asarray(snrs, float)[::-1]) for curve in curves)
    return float((theirs - ours).mean())
