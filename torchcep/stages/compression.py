"""The log and the roots of band energies."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from torch import Tensor, nn

from .._checks import flag, number
from ..modules.arguments import as_array
from ..ops.reference import compress
from ..ops.settings import BOX_COX, LOG, ROOT
from .base import Stage
from .bounded import Bounded

DEFAULT_FLOOR = 1e-10
_SMALLEST_LEARNED_GAMMA = 1e-3

Module = TypeVar("Module", bound=nn.Module)


def checked_floor(floor: object) -> float:
    return number("floor", floor, 1e-30, 1e30)


class Compression(Stage, internal=True):
    """As the first stage of a front-end, it runs inside the fused operation."""

    compression: int
    _fixed_settings = frozenset({"compression", "inherits_floor"})

    def __init__(self, floor: float | None) -> None:
        super().__init__()
        self.inherits_floor = floor is None
        self.floor = DEFAULT_FLOOR if floor is None else checked_floor(floor)

    def exponents(self, n_channels: int) -> Tensor | None:
        return None

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        exponents = self.exponents(values.shape[1])
        return compress(values, self.compression, self.floor, None if exponents is None else exponents.to(values.dtype))


class Log(Compression):
    """The natural log of ``max(energy, floor)``. With no `floor`, it takes the front-end's, or 1e-10 alone."""

    compression = LOG

    def __init__(self, *, floor: float | None = None) -> None:
        super().__init__(floor)


class Root(Compression):
    """``max(energy, floor) ** gamma``, or with `box_cox` that minus 1, over gamma, which tends to the log.

    Args:
        gamma: In (0, 1]: one exponent, or one for each band.
        learn: Whether to learn it. It stays in (0, 1] whatever the parameter's value.
        per_band: Whether to learn one for each band.
    """

    def __init__(
        self,
        gamma: float | Sequence[float] | Tensor = 0.08,
        *,
        learn: bool = False,
        per_band: bool = False,
        box_cox: bool = False,
        floor: float | None = None,
    ) -> None:
        super().__init__(floor)
        self.compression = BOX_COX if flag("box_cox", box_cox) else ROOT
        self._start = as_array("gamma", gamma, (0, 1)).reshape(-1)
        for value in self._start:
            number("gamma", value, 0, 1, above=True)
        self._learn = flag("learn", learn)
        self._sized_by_state = flag("per_band", per_band) and len(self._start) == 1
        if not self._sized_by_state:
            self._make_exponent(len(self._start))

    def _make_exponent(self, count: int) -> None:
        self.exponent = Bounded(np.broadcast_to(self._start, count), _SMALLEST_LEARNED_GAMMA, 1.0, self._learn)

    def build(self, n_channels: int) -> int:
        if len(self._start) not in (1, n_channels):
            raise ValueError(f"gamma has {len(self._start)} values for {n_channels} bands. Give one, or one for each.")
        if self._sized_by_state:
            self._make_exponent(n_channels)
        return n_channels

    @property
    def gamma(self) -> Tensor:
        """Today's exponent, as a scalar, or one for each band."""
        self._catch_up_with_placement()
        return self.exponent().squeeze(0)

    def exponents(self, n_channels: int) -> Tensor:
        return self.exponent().expand(n_channels)


def with_floor(module: Module, floor: float) -> Module:
    """`module` with this floor in each log and root that has none of its own.

    The caller may use `module` elsewhere, so what must differ is copied. The copies share what is learned or fitted.
    """
    children = {
        name: None if child is None else with_floor(child, floor) for name, child in vars(module)["_modules"].items()
    }
    changes: dict[str, Any] = {}
    if isinstance(module, Compression) and module.inherits_floor and module.floor != floor:
        changes["floor"] = floor
    if any(children[name] is not child for name, child in vars(module)["_modules"].items()):
        changes["_modules"] = children
    if not changes:
        return module
    twin = copy.copy(module)
    # Tables move with each module by itself, so each needs its own record of where it is.
    vars(twin).update(changes, _buffers=dict(vars(module)["_buffers"]))
    return twin
