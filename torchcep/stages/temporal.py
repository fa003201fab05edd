"""Fixed filters along time. Each item's first and last frames are repeated beyond its ends."""

import numpy as np
from torch import Tensor

from .._checks import MAX_CONTEXT, whole_number
from ..ops.specs import steps
from .base import Stage
from .cepstrum import dct_matrix


def checked_stack(stack: object) -> int:
    frames = whole_number("stack", stack, 1, MAX_CONTEXT)
    if frames % 2 == 0:
        raise ValueError(f"stack={stack} cannot be centred on a frame. Use an odd number.")
    return frames


def temporal_basis(stack: int, n_columns: int, first: int) -> np.ndarray:
    if whole_number("n_columns", n_columns) > checked_stack(stack):
        raise ValueError(f"n_columns={n_columns} is more columns than stack={stack} has frames. Raise stack.")
    return dct_matrix(n_columns, stack)[whole_number("The first column", first, 0, n_columns - 1) :]


def regression_taps(width: int) -> np.ndarray:
    lags = np.arange(-whole_number("The width of the deltas", width, 1, MAX_CONTEXT // 2), width + 1.0)
    return lags[None] / (lags**2).sum()


class TemporalFilter(Stage, internal=True):
    """Each row of `taps` is a filter; their outputs follow one another as channels."""

    taps: Tensor

    def __init__(self, taps: np.ndarray) -> None:
        super().__init__()
        self.register_table("taps", taps)
        self.context = (taps.shape[1] // 2, taps.shape[1] // 2)
        self._channel_factor = len(taps)

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        tables.append(self.taps)
        return steps.Filter(self.taps.shape[0], self.taps.shape[1])


class Difference(TemporalFilter):
    """``x[t + lag] - x[t - lag]``. Each item's first and last frames are repeated beyond its ends.

    Args:
        lag: In frames, from 1 to 127.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> Difference()(torch.tensor([[1.0, 2.0, 4.0]])).tolist()
        [[1.0, 3.0, 2.0]]
    """

    def __init__(self, lag: int = 1) -> None:
        taps = np.zeros((1, 2 * whole_number("lag", lag, 1, MAX_CONTEXT // 2) + 1))
        taps[0, [0, -1]] = -1, 1
        super().__init__(taps)


class TemporalDCT(TemporalFilter):
    """Columns `first` to ``n_columns - 1`` of the orthonormal DCT over `stack` frames centred on each frame.

    Args:
        stack: The frames around each frame that are taken together: an odd number, up to 255.
        n_columns: The terms of the DCT along time, from column 0 on. From 1 to `stack`.
        first: The first column, from 0 to ``n_columns - 1``. 1 leaves out the mean.

    Shape:
        ``(..., channels, frames)`` to ``(..., (n_columns - first) * channels, frames)``.

    Example:
        >>> import torch
        >>> TemporalDCT(first=1)(torch.zeros(14, 50)).shape
        torch.Size([42, 50])

    References:
        B. P. Milner and S. V. Vaseghi, "An analysis of cepstral-time matrices for noise and channel robust speech
        recognition", Eurospeech, 1995.
    """

    def __init__(self, stack: int = 9, n_columns: int = 4, *, first: int = 0) -> None:
        super().__init__(temporal_basis(stack, n_columns, first))


class Deltas(Stage):
    """Appends HTK's regression deltas, and for a higher `order` the deltas of those.

    Args:
        order: From 1 to 3.
        width: The frames each way, from 1 to 127.

    Shape:
        ``(..., channels, frames)`` to ``(..., (order + 1) * channels, frames)``.

    Example:
        >>> import torch
        >>> Deltas(width=1)(torch.tensor([[0.0, 2.0, 4.0]])).tolist()
        [[0.0, 2.0, 4.0], [1.0, 2.0, 1.0]]
    """

    taps: Tensor

    def __init__(self, order: int = 1, *, width: int = 2) -> None:
        super().__init__()
        self.order = whole_number("deltas", order, 1, 3)
        self.register_table("taps", regression_taps(width))
        self.context = (order * width, order * width)
        self._channel_factor = order + 1

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        tables.append(self.taps)
        return steps.Deltas(self.order, self.taps.shape[1])
