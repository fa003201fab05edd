"""The cepstral-time matrix."""

from typing import Unpack

import torch
from torch import Tensor

from .._checks import flag
from ..core.options import Options
from ..ops.products import product
from ..stages import DCT, Log, MatrixDCT, ModulationSubtraction, SpectralSubtraction, Stage, TemporalDCT
from .frontend import FrontEnd


class CepstralTimeMatrix(FrontEnd):
    """A DCT along time over `stack` cepstral vectors around each frame (Milner and Vaseghi), column after column.

    A fixed channel lands in column 0 alone, so the default 14 x 3 matrix ignores it.

    Args:
        keep_c0: Keeps row 0, the energy term.
        keep_dc: Keeps column 0, the mean over the stack.
        subtraction: Removes noise from the linear energies first, by either form of 2-D spectral subtraction.

    Example:
        >>> frontend = CepstralTimeMatrix()
        >>> features = frontend(torch.zeros(16000))
        >>> features.shape, frontend.inverse(features).shape
        (torch.Size([42, 98]), torch.Size([23, 9, 98]))
    """

    def __init__(
        self,
        *,
        n_mels: int = 23,
        n_ceps: int = 15,
        stack: int = 9,
        n_columns: int = 4,
        keep_c0: bool = False,
        keep_dc: bool = False,
        subtraction: SpectralSubtraction | ModulationSubtraction | None = None,
        **options: Unpack[Options],
    ) -> None:
        whole_transform = MatrixDCT(n_ceps, stack, n_columns, keep_c0=keep_c0, keep_dc=keep_dc)
        first_row, first_column = int(not flag("keep_c0", keep_c0)), int(not flag("keep_dc", keep_dc))
        stages: list[Stage] = [Log(), DCT(n_ceps, first=first_row), TemporalDCT(stack, n_columns, first=first_column)]
        if isinstance(subtraction, ModulationSubtraction):
            if subtraction.stack != stack:
                raise ValueError(f"The subtraction has stack={subtraction.stack}, and the matrix stack={stack}.")
            stages = [subtraction, Log(), whole_transform]
        elif isinstance(subtraction, SpectralSubtraction):
            stages.insert(0, subtraction)
        elif subtraction is not None:
            raise TypeError(
                f"subtraction must be a SpectralSubtraction or a ModulationSubtraction, not {subtraction!r}."
            )
        super().__init__(*stages, n_mels=n_mels, **options)
        self._stack, self._transform = stack, whole_transform.design(stack * self.filterbank.n_bands)

    def inverse(self, features: Tensor, *, linear: bool = False) -> Tensor:
        """Back to each frame's log (or `linear`) band energies, ``(..., bands, stack, frames)``.

        Terms that were dropped count as 0, so the result is exact only if all were kept.
        """
        if self._options["deltas"] or self._options["normalize"] is not None:
            raise ValueError("Features with deltas or normalisation have no inverse. Build the front-end without them.")
        if features.ndim < 2 or features.shape[-2] != self.n_features:
            raise ValueError(f"features must have shape (..., {self.n_features}, frames), not {tuple(features.shape)}.")
        logs = product(torch.as_tensor(self._transform).to(features).mT, features).unflatten(-2, (self._stack, -1))
        return (logs.exp() if linear else logs).transpose(-3, -2)
