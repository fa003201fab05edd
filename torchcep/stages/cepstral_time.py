"""The two-dimensional DCT of a spectral-time matrix."""

import numpy as np

from .._checks import MAX_TABLE, flag, whole_number
from .cepstrum import check_terms, dct_matrix
from .kinds import LinearStage
from .temporal import temporal_basis


class MatrixDCT(LinearStage):
    """The truncated 2-D DCT of ``stack * bands`` channels, as ModulationSubtraction gives them, column after column.

    Args:
        n_ceps: The rows, from row 0 on, up to the number of bands.
        stack: The frames around each frame that are taken together: an odd number, up to 255.
        n_columns: The terms of the DCT along time, from column 0 on. From 1 to `stack`.
        keep_c0: Keeps row 0, the energy term.
        keep_dc: Keeps column 0, the mean over the stack.

    Shape:
        ``(..., stack * bands, frames)`` to ``(..., rows * columns, frames)``, for those that are kept.

    Example:
        >>> import torch
        >>> MatrixDCT()(torch.zeros(9 * 23, 5)).shape
        torch.Size([42, 5])

    References:
        B. P. Milner and S. V. Vaseghi, "An analysis of cepstral-time matrices for noise and channel robust speech
        recognition", Eurospeech, 1995.
    """

    def __init__(
        self, n_ceps: int = 15, stack: int = 9, n_columns: int = 4, *, keep_c0: bool = False, keep_dc: bool = False
    ) -> None:
        super().__init__()
        self._first_row = 0 if flag("keep_c0", keep_c0) else 1
        self._n_ceps = whole_number("n_ceps", n_ceps, self._first_row + 1)
        self._columns = temporal_basis(stack, n_columns, 0 if flag("keep_dc", keep_dc) else 1)

    def design(self, n_channels: int) -> np.ndarray:
        n_bands, left_over = divmod(n_channels, self._columns.shape[1])
        if left_over:
            raise ValueError(f"{n_channels} channels are no whole number of bands at stack={self._columns.shape[1]}.")
        check_terms(self._n_ceps, n_bands)
        whole_number("The size of the 2-D DCT", len(self._columns) * self._n_ceps * n_channels, 1, MAX_TABLE)
        return np.kron(self._columns, dct_matrix(self._n_ceps, n_bands)[self._first_row :])
