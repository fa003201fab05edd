"""Delta-spectral cepstral coefficients, and the delta-cepstral ones that they replace."""

from typing import Literal, Unpack, get_args

from .._checks import choice, flag
from ..core.options import Options
from ..stages import DCT, Append, Branches, Difference, Gaussianize, Log, Stage, StoredGaussianize
from ..stages.normalization import SLIDING_WINDOW
from .frontend import FrontEnd

RankScope = Literal["utterance", "pooled", "sliding", "stored"]


def _gaussianizer(scope: RankScope) -> Stage:
    if choice("gaussianize", scope, get_args(RankScope)) == "stored":
        return StoredGaussianize()
    return Gaussianize(window=SLIDING_WINDOW if scope == "sliding" else None, pooled=scope == "pooled")


class DSCC(FrontEnd):
    """Delta-spectral cepstral coefficients (Kumar, Kim and Stern, 2011), followed by their own deltas.

    Differences are taken on linear band power, where steady noise cancels.

    Args:
        n_mels: The number of bands, from 1 to 2,048, unless `edges` or a matrix sets it.
        n_ceps: The number of cepstra, from c0 on. From 1 to `n_mels`.
        lag: The frames each way over which the difference is taken, from 1 to 127.
        static: Puts `n_ceps` MFCCs first.
        gaussianize: Ranks each band within the ``"utterance"``, or all bands ``"pooled"``. For streaming, it ranks in a
            ``"sliding"`` window of 300 frames, or among ``"stored"`` quantiles, which need `fit`.
        **options: Those of `FrontEnd`.

    Shape:
        ``(..., samples)`` to ``(..., 2 * n_ceps, frames)``, or ``3 * n_ceps`` with `static`.

    Example:
        >>> import torch
        >>> DSCC()(torch.zeros(16000)).shape
        torch.Size([26, 98])

    References:
        K. Kumar, C. Kim and R. M. Stern, "Delta-spectral cepstral coefficients for robust speech recognition", ICASSP,
        2011.
    """

    def __init__(
        self,
        *,
        n_mels: int = 40,
        n_ceps: int = 13,
        lag: int = 3,
        static: bool = False,
        gaussianize: RankScope = "utterance",
        **options: Unpack[Options],
    ) -> None:
        stages = [Difference(lag), _gaussianizer(gaussianize), DCT(n_ceps), Append(Difference(1))]
        if flag("static", static):
            stages = [Branches([Log(), DCT(n_ceps)], stages)]
        super().__init__(*stages, n_mels=n_mels, **options)


class DCC(FrontEnd):
    """Delta-cepstral coefficients, ``C[n + lag] - C[n - lag]``, and their own deltas: the baseline for `DSCC`.

    Args:
        n_mels: The number of bands, from 1 to 2,048, unless `edges` or a matrix sets it.
        n_ceps: The number of cepstra, from c0 on. From 1 to `n_mels`.
        lag: The frames each way over which the difference is taken, from 1 to 127.
        static: Puts `n_ceps` MFCCs first.
        **options: Those of `FrontEnd`.

    Shape:
        ``(..., samples)`` to ``(..., 2 * n_ceps, frames)``, or ``3 * n_ceps`` with `static`.

    Example:
        >>> import torch
        >>> DCC(static=True)(torch.zeros(16000)).shape
        torch.Size([39, 98])

    References:
        K. Kumar, C. Kim and R. M. Stern, "Delta-spectral cepstral coefficients for robust speech recognition", ICASSP,
        2011.
    """

    def __init__(
        self, *, n_mels: int = 40, n_ceps: int = 13, lag: int = 3, static: bool = False, **options: Unpack[Options]
    ) -> None:
        dynamic = [Difference(lag), Append(Difference(1))]
        stages = [Append(*dynamic)] if flag("static", static) else dynamic
        super().__init__(Log(), DCT(n_ceps), *stages, n_mels=n_mels, **options)
