"""Delta-spectral cepstral coefficients, and the delta-cepstral ones that they replace."""

from typing import Unpack

from .._checks import choice, flag
from ..core.options import Options
from ..stages import DCT, Append, Branches, Difference, Gaussianize, Log, Stage, StoredGaussianize
from ..stages.normalization import SLIDING_WINDOW
from .frontend import FrontEnd


def _gaussianizer(scope: str) -> Stage:
    if choice("gaussianize", scope, ("utterance", "pooled", "sliding", "stored")) == "stored":
        return StoredGaussianize()
    return Gaussianize(window=SLIDING_WINDOW if scope == "sliding" else None, pooled=scope == "pooled")


class DSCC(FrontEnd):
    """Delta-spectral cepstral coefficients (Kumar, Kim and Stern, 2011), followed by their own deltas.

    Differences are taken on linear band power, where steady noise cancels.

    Args:
        static: Puts `n_ceps` MFCCs first.
        gaussianize: Ranks each band within the ``"utterance"``, or all bands ``"pooled"``. For streaming, it ranks in a
            ``"sliding"`` window of 300 frames, or among ``"stored"`` quantiles, which need `fit`.

    Example:
        >>> import torch
        >>> DSCC()(torch.zeros(16000)).shape
        torch.Size([26, 98])
    """

    def __init__(
        self,
        *,
        n_mels: int = 40,
        n_ceps: int = 13,
        lag: int = 3,
        static: bool = False,
        gaussianize: str = "utterance",
        **options: Unpack[Options],
    ) -> None:
        stages = [Difference(lag), _gaussianizer(gaussianize), DCT(n_ceps), Append(Difference(1))]
        if flag("static", static):
            stages = [Branches([Log(), DCT(n_ceps)], stages)]
        super().__init__(*stages, n_mels=n_mels, **options)


class DCC(FrontEnd):
    """Delta-cepstral coefficients, ``C[n + lag] - C[n - lag]``, and their own deltas: the baseline for `DSCC`."""

    def __init__(
        self, *, n_mels: int = 40, n_ceps: int = 13, lag: int = 3, static: bool = False, **options: Unpack[Options]
    ) -> None:
        dynamic = [Difference(lag), Append(Difference(1))]
        stages = [Append(*dynamic)] if flag("static", static) else dynamic
        super().__init__(Log(), DCT(n_ceps), *stages, n_mels=n_mels, **options)
