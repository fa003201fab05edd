"""Root cepstral coefficients."""

from collections.abc import Sequence
from typing import Unpack

from .._checks import flag
from ..core.options import Options
from ..stages import DCT, Root, Stage
from ..stages.cepstrum import lifter_stages
from .frontend import FrontEnd


class RootCepstrum(FrontEnd):
    """Root cepstral coefficients (Sarikaya and Hansen, 2001): the DCT of ``band magnitudes ** gamma``.

    A root leaves the spectral valleys small, where a log magnifies the noise that fills them.

    Args:
        gamma: In (0, 1]: one exponent, or one for each band.
        per_band: With `learn_gamma`, learns an exponent for each band.
        box_cox: Uses ``(e ** gamma - 1) / gamma``, which tends to the log as gamma tends to 0.

    Example:
        >>> RootCepstrum(learn_gamma=True, per_band=True).gamma.shape
        torch.Size([24])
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
        lifter: float | str | Stage | None = None,
        **options: Unpack[Options],
    ) -> None:
        options.setdefault("power", 1.0)
        root = Root(gamma, learn=flag("learn_gamma", learn_gamma), per_band=per_band, box_cox=box_cox)
        super().__init__(root, DCT(n_ceps), *lifter_stages(lifter), n_mels=n_mels, **options)
