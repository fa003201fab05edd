"""The log and the roots of band energies."""

import copy
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from torch import Tensor, nn

from .._checks import flag, number
from ..modules.arguments import as_array
from ..modules.base import is_customized
from ..ops.settings import BOX_COX, LOG, ROOT
from ..ops.specs import steps
from .base import Stage
from .bounded import Bounded, FromZero

DEFAULT_FLOOR = 1e-10
_SMALLEST_LEARNED_GAMMA = 1e-3

Module = TypeVar("Module", bound=nn.Module)


def checked_floor(floor: object) -> float:
    return number("floor", floor, 1e-30, 1e30)


class Compression(Stage, internal=True):
    """``scale * f(max(energy + epsilon, floor))``. As a front-end's first stage, it runs inside the fused operation."""

    compression: int
    _fixed_settings = frozenset({"compression", "inherits_floor", "energy_epsilon", "result_scale"})
    # A front-end may have given it its own.
    _kept_in_pickles = frozenset({"floor"})

    def __init__(self, floor: float | None, epsilon: float = 0.0, scale: float = 1.0) -> None:
        super().__init__()
        self.inherits_floor = floor is None
        self.floor = DEFAULT_FLOOR if floor is None else checked_floor(floor)
        self.energy_epsilon = number("epsilon", epsilon, 0, 1e30)
        self.result_scale = number("scale", scale, 0, 1e6, above=True)

    def exponents(self, n_channels: int) -> Tensor | None:
        return None

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        return steps.Compress(self.compression, self.floor, self.energy_epsilon, self.result_scale)


class Log(Compression):
    """The natural log of ``max(energy + epsilon, floor)``.

    Args:
        floor: From 1e-30 to 1e30. By default it is the front-end's, or 1e-10 alone.
        epsilon: Added to each energy first, as NeMo does. From 0 up.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> Log(floor=1.0)(torch.tensor([[0.0, 100.0]]))
        tensor([[0.0000, 4.6052]])
    """

    compression = LOG

    def __init__(self, *, floor: float | None = None, epsilon: float = 0.0) -> None:
        super().__init__(floor, epsilon)


class Decibels(Compression):
    """``multiplier * log10(max(energy + epsilon, floor))``. `LimitRange` after it is other tools' ``top_db``.

    Args:
        multiplier: 10 for powers, 20 for magnitudes, or 1 for the plain log10.
        floor: From 1e-30 to 1e30. By default it is the front-end's, or 1e-10 alone.
        epsilon: Added to each energy first. From 0 up.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> round(Decibels()(torch.tensor([[100.0]])).item(), 3)
        20.0
    """

    compression = LOG

    def __init__(self, multiplier: float = 10.0, *, floor: float | None = None, epsilon: float = 0.0) -> None:
        super().__init__(floor, epsilon, number("multiplier", multiplier, above=True) / math.log(10))


class Root(Compression):
    """``max(energy + epsilon, floor) ** gamma``, or with `box_cox` that minus 1, over gamma, which tends to the log.

    Args:
        gamma: In (0, 1]: one exponent, or one for each band. With `box_cox` it may be 0, which is the log itself.
        learn: Whether to learn it. It stays in (0, 1], or from 0 in [0, 1], whatever the parameter's value.
        per_band: Whether to learn one for each band.
        box_cox: Whether to take the form that tends to the log.
        floor: From 1e-30 to 1e30. By default it is the front-end's, or 1e-10 alone.
        epsilon: Added to each energy first. From 0 up.
        scale: Multiplies the result. ``10 / ln 10`` makes a root from 0 start as decibels.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> round(Root(0.5)(torch.tensor([[9.0]])).item(), 3)
        3.0

    References:
        R. Sarikaya and J. H. L. Hansen, "Analysis of the root-cepstrum for acoustic modeling and fast decoding in
        speech recognition", Eurospeech, 2001.
    """

    def __init__(
        self,
        gamma: float | Sequence[float] | Tensor = 0.08,
        *,
        learn: bool = False,
        per_band: bool = False,
        box_cox: bool = False,
        floor: float | None = None,
        epsilon: float = 0.0,
        scale: float = 1.0,
    ) -> None:
        super().__init__(floor, epsilon, scale)
        self.compression = BOX_COX if flag("box_cox", box_cox) else ROOT
        self._start = as_array("gamma", gamma, (0, 1), is_learned=learn).reshape(-1)
        if self._start.any() or not box_cox:
            for value in self._start:
                number("gamma", value, 0, 1, above=True)
        self._learn = flag("learn", learn)
        self._sized_by_state = flag("per_band", per_band) and len(self._start) == 1
        if not self._sized_by_state:
            self._make_exponent(len(self._start))

    def _make_exponent(self, count: int) -> None:
        self.exponent: Bounded | FromZero = (
            Bounded(np.broadcast_to(self._start, count), _SMALLEST_LEARNED_GAMMA, 1.0, self._learn)
            if self._start.any()
            else FromZero(count, self._learn)
        )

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
        # Looking a submodule up and calling it take two microseconds, which show on a short clip.
        exponent: Any = self._modules["exponent"]
        exponents = exponent() if is_customized(exponent) else exponent.forward()
        return exponents if exponents.shape[0] == n_channels else exponents.expand(n_channels).contiguous()

    def _as_step(self, tables: list[Tensor]) -> steps.Step | None:
        # One shared exponent stays one value, which the kernels take faster. A subclass may have its own `exponents`.
        exponents = self.exponent() if self._is_ours else self.exponents(self.n_in or 1)
        tables.append(exponents)
        return steps.Compress(self.compression, self.floor, self.energy_epsilon, self.result_scale, exponents.shape[0])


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
