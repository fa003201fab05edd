"""Mel-frequency cepstral coefficients."""

from typing import Unpack

from ..core.options import Options
from ..stages import DCT, Log
from ..stages.cepstrum import LifterOption, lifter_stages
from .frontend import FrontEnd


class MFCC(FrontEnd):
    """Mel-frequency cepstral coefficients, c0 first.

    Args:
        n_mels: The number of bands, from 1 to 2,048, unless `edges` or a matrix sets it.
        n_ceps: The number of cepstra, from c0 on. From 1 to `n_mels`.
        lifter: Weighs the cepstra: the length of a sinusoidal lifter (Kaldi and HTK use 22); ``"linear"``,
            ``"sinusoidal"``, ``"exponential"``, or ``"statistical"``, which needs `fit`; a stage; or None.
        **options: Those of `FrontEnd`.

    Shape:
        ``(..., samples)`` to ``(..., n_ceps, frames)``. Each order of `deltas` adds as many features again.

    Example:
        >>> import torch
        >>> MFCC(deltas=2, normalize="mean_var")(torch.zeros(4, 16000)).shape
        torch.Size([4, 39, 98])

    References:
        S. B. Davis and P. Mermelstein, "Comparison of parametric representations for monosyllabic word recognition in
        continuously spoken sentences", IEEE Transactions on Acoustics, Speech, and Signal Processing 28(4), 1980.
    """

    def __init__(
        self,
        *,
        n_mels: int = 23,
        n_ceps: int = 13,
        lifter: LifterOption = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(Log(), DCT(n_ceps), *lifter_stages(lifter), n_mels=n_mels, **options)
