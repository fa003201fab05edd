"""Mel-frequency cepstral coefficients."""

from typing import Unpack

from ..core.options import Options
from ..stages import DCT, Log, Stage
from ..stages.cepstrum import lifter_stages
from .frontend import FrontEnd


class MFCC(FrontEnd):
    """Mel-frequency cepstral coefficients, c0 first.

    Args:
        lifter: The length of a sinusoidal lifter (Kaldi and HTK use 22); ``"linear"``, ``"sinusoidal"``,
            ``"exponential"`` or ``"statistical"``, which needs `fit`; or a stage.

    Example:
        >>> import torch
        >>> MFCC(deltas=2, normalize="mean_var")(torch.zeros(4, 16000)).shape
        torch.Size([4, 39, 98])
    """

    def __init__(
        self,
        *,
        n_mels: int = 23,
        n_ceps: int = 13,
        lifter: float | str | Stage | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(Log(), DCT(n_ceps), *lifter_stages(lifter), n_mels=n_mels, **options)
