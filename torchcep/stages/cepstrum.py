"""Linear stages across channels: the DCT, filters along frequency, and lifters."""

from typing import Literal, get_args

import numpy as np
from torch import Tensor

from .._checks import MAX_CHANNELS, choice, number, whole_number
from ..modules.arguments import as_array
from ..ops.specs import steps
from .base import Stage
from .fitted import MomentStage, standardizing_step
from .kinds import LinearStage

FilterName = Literal["decorrelation", "h1", "h2"]
LifterShape = Literal["linear", "sinusoidal", "exponential"]
LifterOption = float | Literal[LifterShape, "statistical"] | Stage | None


def dct_matrix(n_terms: int, n_points: int, orthonormal: bool = True) -> np.ndarray:
    """The first rows of the DCT-II: orthonormal, or with SciPy's plain factor of two."""
    matrix = np.cos(np.pi * np.arange(n_terms)[:, None] * (np.arange(n_points) + 0.5) / n_points)
    if not orthonormal:
        return 2 * matrix
    matrix[0] /= np.sqrt(2)
    return matrix * np.sqrt(2 / n_points)


def check_terms(n_ceps: int, n_bands: int) -> None:
    if n_ceps > n_bands:
        raise ValueError(f"n_ceps={n_ceps} is more cepstra than the {n_bands} bands. Lower n_ceps or raise n_mels.")


class DCT(LinearStage):
    """Terms `first` to ``n_ceps - 1`` of the orthonormal DCT-II.

    Args:
        n_ceps: One past the last term, from 1 to the number of channels.
        first: The first term, from 0 to ``n_ceps - 1``. 1 leaves out c0.

    Shape:
        ``(..., channels, frames)`` to ``(..., n_ceps - first, frames)``.

    Example:
        >>> import torch
        >>> DCT(1)(torch.ones(4, 1))
        tensor([[2.]])
    """

    def __init__(self, n_ceps: int = 13, *, first: int = 0) -> None:
        super().__init__()
        self.n_ceps = whole_number("n_ceps", n_ceps)
        self.first = whole_number("first", first, 0, self.n_ceps - 1)

    def design(self, n_channels: int) -> np.ndarray:
        check_terms(self.n_ceps, n_channels)
        return dct_matrix(self.n_ceps, n_channels)[self.first :]


class Project(LinearStage):
    """Any fixed matrix of shape ``(outputs, channels)``.

    Args:
        matrix: Finite numbers, with at most 2,048 rows.

    Shape:
        ``(..., channels, frames)`` to ``(..., outputs, frames)``.

    Example:
        >>> import torch
        >>> Project([[1.0, -1.0]])(torch.tensor([[5.0], [3.0]]))
        tensor([[2.]])
    """

    def __init__(self, matrix: Tensor | np.ndarray | list[list[float]]) -> None:
        super().__init__()
        self._given = as_array("matrix", matrix, (2,))
        whole_number("The number of rows of matrix", len(self._given))

    def design(self, n_channels: int) -> np.ndarray:
        if self._given.shape[1] != n_channels:
            raise ValueError(f"matrix has {self._given.shape[1]} columns for {n_channels} channels.")
        return self._given


class FrequencyFilter(LinearStage):
    """A filter along the bands of each frame's log energies S.

    ``"decorrelation"`` is Jung's ``eta (1 - 1/z) / ((1 + eta) - (1 - eta)/z)``, started so that it removes the frame's
    level. Nadeu's ``"h1"`` is ``S[k] - 0.5 S[k-1]`` and ``"h2"`` is ``S[k+1] - S[k-1]``, with zeros outside.

    Args:
        filter: ``"decorrelation"``, ``"h1"`` or ``"h2"``.
        eta: The constant of the decorrelation filter, above 0.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> FrequencyFilter("h1")(torch.ones(3, 1)).flatten().tolist()
        [1.0, 0.5, 0.5]

    References:
        H.-Y. Jung, "Filtering of filter-bank energies for robust speech recognition", ETRI Journal 26(3), 2004.
    """

    def __init__(self, filter: FilterName = "decorrelation", *, eta: float = 0.5) -> None:
        super().__init__()
        self.filter, self.eta = choice("filter", filter, get_args(FilterName)), number("eta", eta, above=True)

    def design(self, n_channels: int) -> np.ndarray:
        same, below = np.eye(n_channels), np.eye(n_channels, k=-1)
        if self.filter != "decorrelation":
            return same - 0.5 * below if self.filter == "h1" else below.T - below
        differences = same - below
        differences[0] = 0
        return np.linalg.solve((1 + self.eta) * same - (1 - self.eta) * below, self.eta * differences)


class Lifter(LinearStage):
    """Weighs each cepstral term by its number q, which counts from 0.

    Args:
        shape: ``"linear"`` weighs by q, ``"sinusoidal"`` by ``1 + length / 2 sin(pi q / length)``, and
            ``"exponential"`` by ``q^s exp(-q^2 / 2 tau^2)``.
        length: Of the sinusoidal lifter, in terms, above 0.
        s: The power of the exponential lifter, from 0 to 8.
        tau: Its width, in terms, above 0.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> Lifter("linear")(torch.ones(3, 1)).flatten().tolist()
        [0.0, 1.0, 2.0]
    """

    def __init__(
        self, shape: LifterShape = "sinusoidal", *, length: float = 22.0, s: float = 1.5, tau: float = 5.0
    ) -> None:
        super().__init__()
        self.shape, self.length = (
            choice("lifter", shape, get_args(LifterShape)),
            number("lifter length", length, above=True),
        )
        self.s, self.tau = number("s", s, 0, 8), number("tau", tau, above=True)

    def design(self, n_channels: int) -> np.ndarray:
        q = np.arange(n_channels, dtype=np.float64)
        if self.shape == "sinusoidal":
            return np.diag(1 + self.length / 2 * np.sin(np.pi * q / self.length))
        return np.diag(q if self.shape == "linear" else q**self.s * np.exp(-(q**2) / (2 * self.tau**2)))


class StatisticalLifter(MomentStage):
    """Divides each term by its standard deviation over the data given to `fit`.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> StatisticalLifter().fit([torch.tensor([[-2.0, 2.0]])])(torch.tensor([[6.0]]))
        tensor([[3.]])
    """

    def _fitted_step(self, tables: list[Tensor]) -> steps.Step:
        return standardizing_step(None, self.std, tables)


def lifter_stages(lifter: LifterOption) -> list[Stage]:
    """None or 0; a sinusoidal lifter's length; a lifter's name; or a stage."""
    if isinstance(lifter, Stage):
        return [lifter]
    if isinstance(lifter, str):
        choice("lifter", lifter, (*get_args(LifterShape), "statistical"))
        return [StatisticalLifter() if lifter == "statistical" else Lifter(lifter)]
    return [] if lifter is None or number("lifter", lifter, 0, MAX_CHANNELS) == 0 else [Lifter(length=lifter)]
