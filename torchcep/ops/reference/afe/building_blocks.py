"""What the parts of the AFE share: windows that slide over pieces, recursions, and spectra."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..recursions import linear_recursion
from .tables import FLOOR, N_FFT, tables

# Each round of linearising a recursion makes one more order of its derivatives exact.
_ROUNDS_OF_LINEARIZING = 2


class Sliding:
    """Cuts values that arrive in pieces, along dimension 1, into windows, which become the last dimension."""

    def __init__(self, width: int, hop: int = 1, zeros_before: int = 0) -> None:
        self._width, self._hop, self._zeros_before = width, hop, zeros_before
        self._held: Tensor | None = None

    def __call__(self, values: Tensor) -> Tensor:
        """There must be enough values for one window."""
        if self._held is None:
            self._held = values.new_zeros(len(values), self._zeros_before, *values.shape[2:])
        values = torch.cat([self._held, values], 1)
        windows = values.unfold(1, self._width, self._hop)
        self._held = values[:, windows.shape[1] * self._hop :].clone()
        return windows


class Recursion:
    """``state = step(state, *inputs)`` for each block, where `step` works value by value on arrays and on tensors.

    NumPy runs the loop, at a fraction of torch's cost for each operation. Gradients come from a linear recursion
    around that solution, so autograd records a few operations, not some for every block.
    """

    def __init__(self, step: Callable[..., Any], start: float = 0.0) -> None:
        self._step, self._start = step, start
        self._state: Tensor | None = None

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The state before each block, and after it. The first input has the state's shape."""
        start = torch.full_like(inputs[0][:, :1], self._start) if self._state is None else self._state
        state, states = start[:, 0].numpy(force=True), []
        with np.errstate(all="ignore"):
            for block in zip(*(each.numpy(force=True).swapaxes(0, 1) for each in inputs), strict=True):
                states.append(state := self._step(state, *block))
        after = torch.from_numpy(np.stack(states, 1))
        if torch.is_grad_enabled() and any(each.requires_grad for each in (start, *inputs)):
            after = self._with_gradients(start, after, inputs)
        self._state = after[:, -1:].clone()
        return _before(start, after), after

    def _with_gradients(self, start: Tensor, after: Tensor, inputs: tuple[Tensor, ...]) -> Tensor:
        probe = _before(start, after).detach().requires_grad_()
        # This small graph is used at once, so checkpointing must not take its tensors away.
        with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
            (slope,) = torch.autograd.grad(self._step(probe, *map(Tensor.detach, inputs)).sum(), probe)
        for _ in range(_ROUNDS_OF_LINEARIZING):
            residual = self._step(_before(start, after), *inputs) - after
            change = linear_recursion(slope.mT, (residual - residual.detach()).mT, torch.zeros_like(slope[:, 0]))
            after = after + change.mT
        return after


def _before(start: Tensor, after: Tensor) -> Tensor:
    return torch.cat([start, after[:, :-1]], 1)


def move(value: Any, target: Any, rate: Any) -> Any:
    return value + rate * (target - value)


def averaging_rate(ages: Tensor, until: int, then: float) -> Tensor:
    """The rate that makes a running mean the plain mean before the age `until`; 0 before an item starts."""
    return torch.where(ages < until, (ages > 0) / ages.clamp_min(1), then)


def power_spectrum(frames: Tensor) -> Tensor:
    real, imaginary = torch.view_as_real(torch.fft.rfft(frames, N_FFT)).unbind(-1)
    return torch.addcmul(real * real, imaginary, imaginary)


def paired_spectrum(frames: Tensor) -> Tensor:
    """65 values under a Hann window: the means of neighbouring bins, and the last bin."""
    power = power_spectrum(frames * tables().hann)
    return torch.cat([(power[..., :-1:2] + power[..., 1::2]) / 2, power[..., -1:]], -1)


def root(values: Tensor) -> Tensor:
    """The square root. Zero gets no gradient, since the slope is infinite there."""
    return values.clamp_min(1e-100).sqrt() if values.requires_grad else values.sqrt()


def floored_log(values: Tensor) -> Tensor:
    return values.clamp_min(FLOOR).log()
