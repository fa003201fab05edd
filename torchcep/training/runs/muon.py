"""The Muon optimiser (Jordan and others, 2024)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
# So many rounds of this odd polynomial bring all singular values near 1.
_ROUNDS, _LINEAR, _CUBIC, _QUINTIC = 5, 3.4445, -4.775, 2.0315
# The root mean square of a step of AdamW, over its rate. With steps as large, Muon can share its settings.
_STEP_SIZE = 0.2


def _orthogonalized(matrix: Tensor) -> Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return _orthogonalized(matrix.T).T
    matrix = matrix / matrix.norm().clamp_min(1e-7)
    for _ in range(_ROUNDS):
        gram = matrix @ matrix.T
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=_CUBIC, alpha=_QUINTIC), matrix, beta=_LINEAR)
    return matrix


class Muon(torch.optim.AdamW):
    """Steps along the orthogonalised momentum in the groups that have ``"muon": True``, and is AdamW in the others.

    ``torch.optim.Muon`` takes no convolution, and always works in bfloat16, which is very slow on most CPUs.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        for group in self.param_groups:
            for weight in group["params"] if group.get("muon") else ():
                self._move(weight, group["lr"], group["weight_decay"])
        super().step()
        return loss

    @torch.no_grad()
    def _move(self, weight: Tensor, rate: float, decay: float) -> None:
        # AdamW passes over a weight that has no gradient.
        gradient, weight.grad = weight.grad, None
        if gradient is not None:
            if weight not in self.state:
                # AdamW loads no state that lacks a step.
                self.state[weight] = {"mean": torch.zeros_like(weight), "step": torch.zeros(())}
            mean = self.state[weight]["mean"].lerp_(gradient, 1 - _MOMENTUM)
            direction = _orthogonalized(gradient.lerp(mean, _MOMENTUM).flatten(1))
            size = rate * _STEP_SIZE * max(direction.shape) ** 0.5
            weight.mul_(1 - rate * decay).sub_(direction.reshape(weight.shape), alpha=size)
