"""Cepstra of frequency-filtered log energies."""

from typing import Unpack

from ..core.options import Options, window_length
from ..stages import DCT, FrequencyFilter, Log, Stage
from ..stages.cepstrum import lifter_stages
from .frontend import FrontEnd


class DecorrelatedCepstrum(FrontEnd):
    """Cepstra after Jung's decorrelation filter, or Nadeu's ``"h1"`` or ``"h2"``, along the bands. The window is 20 ms.

    The filter folds into the DCT's matrix, so it costs nothing. ``n_ceps=None`` gives the filtered bands.

    Example:
        >>> DecorrelatedCepstrum(filter="h2", n_ceps=None).n_features
        23
    """

    def __init__(
        self,
        *,
        n_mels: int = 23,
        n_ceps: int | None = 13,
        filter: str = "decorrelation",
        eta: float = 0.5,
        lifter: float | str | Stage | None = None,
        **options: Unpack[Options],
    ) -> None:
        options["win_length"] = window_length(options, 20)
        if n_ceps is None and lifter is not None:
            raise ValueError("A lifter weighs cepstra, and n_ceps=None gives bands. Leave one of them out.")
        cepstrum = [] if n_ceps is None else [DCT(n_ceps), *lifter_stages(lifter)]
        super().__init__(Log(), FrequencyFilter(filter, eta=eta), *cepstrum, n_mels=n_mels, **options)
