"""The cepstral-time matrix."""

from typing import Unpack

import torch
from torch import Tensor

from .._checks import flag
from ..core.options import Options
from ..ops.runtime.products import product
from ..stages import DCT, Log, MatrixDCT, ModulationSubtraction, SpectralSubtraction, Stage, TemporalDCT
from .frontend import FrontEnd


class CepstralTimeMatrix(FrontEnd):
    """A DCT along time over `stack` cepstral vectors around each frame (Milner and Vaseghi), column after column.

    A fixed channel lands in column 0 alone, so the default 14 x 3 matrix ignores it.

    Args:
        n_mels: The number of bands, from 1 to 2,048, unless `edges` or a matrix sets it.
        n_ceps: The rows of the matrix, from row 0 on. From 2 to `n_mels`, or from 1 with `keep_c0`.
        stack: The frames around each frame that are taken together: an odd number, up to 255.
        n_columns: The terms of the DCT along time, from column 0 on. From 1 to `stack`.
        keep_c0: Keeps row 0, the energy term.
        keep_dc: Keeps column 0, the mean over the stack.
        subtraction: A `SpectralSubtraction` or a `ModulationSubtraction`, which removes noise from the linear energies
            first; or None.
        **options: Those of `FrontEnd`.

    Shape:
        ``(..., samples)`` to ``(..., rows * columns, frames)``, for the rows and columns that are kept.

    Example:
        >>> frontend = CepstralTimeMatrix()
        >>> features = frontend(torch.zeros(16000))
        >>> features.shape, frontend.inverse(features).shape
        (torch.Size([42, 98]), torch.Size([23, 9, 98]))

    References:
        B. P. Milner and S. V. Vaseghi, "An analysis of cepstral-time matrices for noise and channel robust speech
        recognition", Eurospeech, 1995.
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

        Args:
            features: ``(..., n_features, frames)``, from this front-end.
            linear: Gives energies in place of their logs.
        """
        if self._options["deltas"] or self._options["normalize"] is not None:
            raise ValueError("Features with deltas or normalisation have no inverse. Build the front-end without them.")
        if features.ndim < 2 or features.shape[-2] != self.n_features:
            raise ValueError(f"features must have shape (..., {self.n_features}, frames), not {tuple(features.shape)}.")
        logs = product(torch.as_tensor(self._transform).to(features).mT, features).unflatten(-2, (self._stack, -1))
        return (logs.exp() if linear else logs).transpose(-3, -2)
