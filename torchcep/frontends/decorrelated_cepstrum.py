"""Cepstra of frequency-filtered log energies."""

from typing import Unpack

from ..core.options import Options, window_length
from ..stages import DCT, FrequencyFilter, Log
from ..stages.cepstrum import FilterName, LifterOption, lifter_stages
from .frontend import FrontEnd


class DecorrelatedCepstrum(FrontEnd):
    """Cepstra after Jung's decorrelation filter, or Nadeu's ``"h1"`` or ``"h2"``, along the bands. The window is 20 ms.

    The filter folds into the DCT's matrix, so it costs nothing. ``n_ceps=None`` gives the filtered bands.

    Args:
        n_mels: The number of bands, from 1 to 2,048, unless `edges` or a matrix sets it.
        n_ceps: The number of cepstra, from c0 on. From 1 to `n_mels`. None gives the filtered bands.
        filter: Jung's ``"decorrelation"``, or Nadeu's ``"h1"`` or ``"h2"``. `FrequencyFilter` has the formulas.
        eta: The constant of the decorrelation filter, above 0.
        lifter: Weighs the cepstra: the length of a sinusoidal lifter (Kaldi and HTK use 22); ``"linear"``,
            ``"sinusoidal"``, ``"exponential"``, or ``"statistical"``, which needs `fit`; a stage; or None.
        win_length: The samples in a frame, from 2 to `n_fft`. By default 20 ms.
        **options: Those of `FrontEnd`.

    Shape:
        ``(..., samples)`` to ``(..., n_ceps, frames)``. Each order of `deltas` adds as many features again.

    Example:
        >>> DecorrelatedCepstrum(filter="h2", n_ceps=None).n_features
        23

    References:
        H.-Y. Jung, "Filtering of filter-bank energies for robust speech recognition", ETRI Journal 26(3), 2004.
    """

    def __init__(
        self,
        *,
        n_mels: int = 23,
        n_ceps: int | None = 13,
        filter: FilterName = "decorrelation",
        eta: float = 0.5,
        lifter: LifterOption = None,
        **options: Unpack[Options],
    ) -> None:
        options["win_length"] = window_length(options, 20)
        if n_ceps is None and lifter is not None:
            raise ValueError("A lifter weighs cepstra, and n_ceps=None gives bands. Leave one of them out.")
        cepstrum = [] if n_ceps is None else [DCT(n_ceps), *lifter_stages(lifter)]
        super().__init__(Log(), FrequencyFilter(filter, eta=eta), *cepstrum, n_mels=n_mels, **options)
