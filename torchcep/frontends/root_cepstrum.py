"""Root cepstral coefficients."""

from collections.abc import Sequence
from typing import Unpack

from .._checks import flag
from ..core.options import Options
from ..stages import DCT, Root
from ..stages.cepstrum import LifterOption, lifter_stages
from .frontend import FrontEnd


class RootCepstrum(FrontEnd):
    """Root cepstral coefficients (Sarikaya and Hansen, 2001): the DCT of ``band magnitudes ** gamma``.

    A root leaves the spectral valleys small, where a log magnifies the noise that fills them.

    Args:
        n_mels: The number of bands, from 1 to 2,048, unless `edges` or a matrix sets it.
        n_ceps: The number of cepstra, from c0 on. From 1 to `n_mels`.
        gamma: The exponent, above 0 and up to 1: one for all bands, or one for each.
        learn_gamma: Learns the exponent, which stays within (0, 1].
        per_band: With `learn_gamma`, learns an exponent for each band.
        box_cox: Uses ``(e ** gamma - 1) / gamma``, which tends to the log as gamma tends to 0.
        lifter: Weighs the cepstra: the length of a sinusoidal lifter (Kaldi and HTK use 22); ``"linear"``,
            ``"sinusoidal"``, ``"exponential"``, or ``"statistical"``, which needs `fit`; a stage; or None.
        power: The exponent of the spectrum's magnitudes, above 0 and up to 4. By default 1, as in the paper.
        **options: Those of `FrontEnd`.

    Shape:
        ``(..., samples)`` to ``(..., n_ceps, frames)``. Each order of `deltas` adds as many features again.

    Example:
        >>> RootCepstrum(learn_gamma=True, per_band=True).gamma.shape
        torch.Size([24])

    References:
        R. Sarikaya and J. H. L. Hansen, "Analysis of the root-cepstrum for acoustic modeling and fast decoding in
        speech recognition", Eurospeech, 2001.
    """

    def __init__(
        self,
        *,
        n_mels: int = 24,
        n_ceps: int = 13,
        gamma: float | Sequence[float] = 0.08,
        learn_gamma: bool = False,
        per_band: bool = False,
        box_cox: bool = False,
        lifter: LifterOption = None,
        **options: Unpack[Options],
    ) -> None:
        options.setdefault("power", 1.0)
        root = Root(gamma, learn=flag("learn_gamma", learn_gamma), per_band=per_band, box_cox=box_cox)
        super().__init__(root, DCT(n_ceps), *lifter_stages(lifter), n_mels=n_mels, **options)
