"""Log filterbank energies."""

from typing import Unpack

from ..core.options import Options
from ..stages import Log
from .frontend import FrontEnd


class Fbank(FrontEnd):
    """Log mel band energies.

    Args:
        n_mels: The number of bands, from 1 to 2,048, unless `edges` or a matrix sets it.
        **options: Those of `FrontEnd`.

    Shape:
        ``(..., samples)`` to ``(..., n_mels, frames)``. Each order of `deltas` adds as many features again.

    Example:
        >>> import torch
        >>> Fbank()(torch.zeros(16000)).shape
        torch.Size([80, 98])
    """

    def __init__(self, *, n_mels: int = 80, **options: Unpack[Options]) -> None:
        super().__init__(Log(), n_mels=n_mels, **options)
