"""Per-channel energy normalisation."""

import math
from typing import Unpack

from .._checks import number
from ..core.options import DEFAULTS, Options, make_analysis
from ..stages import NormalizeEnergy
from ..stages.pcen import PcenStart
from .frontend import FrontEnd


class PCEN(FrontEnd):
    """Mel band energies under per-channel energy normalisation (Wang and others, 2017), with librosa's constants.

    Args:
        n_mels: The number of bands, from 1 to 2,048, unless `edges` or a matrix sets it.
        learn: Learns each band's smoothing, `alpha`, `delta` and `r`.
        time_constant: Of the smoother, in seconds, from 0 to 1,000.
        alpha: How fully the smoothed energy is divided out, above 0 and up to 1.
        delta: The bias before the root, above 0 and up to 1e6.
        r: The exponent of the root, above 0 and up to 1.
        eps: Added to the smoothed energy, from 1e-15 up.
        start: Where the smoother begins: at the ``"first_frame"``; or at ``"one"``, as in librosa, which mutes the
            first seconds of quiet audio.
        **options: Those of `FrontEnd`.

    Shape:
        ``(..., samples)`` to ``(..., n_mels, frames)``. Each order of `deltas` adds as many features again.

    Example:
        >>> sum(parameter.numel() for parameter in PCEN(learn=True).parameters())
        160

    References:
        Y. Wang, P. Getreuer, T. Hughes, R. F. Lyon and R. A. Saurous, "Trainable frontend for robust and far-field
        keyword spotting", ICASSP, 2017.
    """

    def __init__(
        self,
        *,
        n_mels: int = 40,
        learn: bool = False,
        time_constant: float = 0.4,
        alpha: float = 0.98,
        delta: float = 2.0,
        r: float = 0.5,
        eps: float = 1e-6,
        start: PcenStart = "first_frame",
        **options: Unpack[Options],
    ) -> None:
        analysis = make_analysis({**DEFAULTS, **options})
        frames = number("time_constant", time_constant, 0, 1000) * analysis.sample_rate / analysis.settings.hop_length
        smoothing = 2 / (1 + math.sqrt(1 + 4 * frames**2))
        stage = NormalizeEnergy(smoothing=smoothing, alpha=alpha, delta=delta, r=r, eps=eps, learn=learn, start=start)
        super().__init__(stage, n_mels=n_mels, **options)
