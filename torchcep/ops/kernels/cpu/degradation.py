"""Launches the loops that put band powers into their conditions, and their adjoint."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...settings import CPU, dense
from ...specs.simulation import Mixing
from . import native


def mix(mixing: Mixing, inputs: Sequence[Any], grad: Tensor | None = None, grad_tables: Tensor | None = None) -> Tensor:
    """The result; or, given its gradient, that of the powers. `grad_tables` is filled unless it is empty."""
    powers, lengths, *tables = inputs
    shape, _, *shapes = mixing.input_shapes(powers.shape)
    powers, conditions, numbers, *recorded = native.checked_floats([powers, *tables], [shape, *shapes])
    if (frames := mixing.counter.frames(lengths)) is not None:
        frames = dense("lengths", frames, shape[:1], torch.int64, CPU)
    randoms, out = mixing.random_shapes(shape[0], shape[2]).cut_from(numbers), torch.empty_like(powers)
    starts, track_frames = torch.special.ndtr(randoms.starts), randoms.flicker.shape[1]
    widths = [track.shape[1] - track_frames + 1 for track in (randoms.ripple, randoms.fluctuation)]
    arrays = conditions, starts, *randoms[randoms._fields.index("swell") :]
    gradients = [0, 0, 0]
    if grad is not None:
        (grad,) = native.checked_floats([grad], [shape])
        wanted = () if grad_tables is None or not len(grad_tables) else grad_tables.tensor_split([conditions.numel()])
        gradients[: 1 + len(wanted)] = [each.data_ptr() if each.numel() else 0 for each in (grad, *wanted)]
    native.kernel.mix(
        native.sequences(powers, frames),
        (mixing.tied, mixing.frames_per_knot, randoms.patches.shape[1], *widths),
        (*map(Tensor.data_ptr, arrays), recorded[0].data_ptr() if recorded else 0),
        tuple(gradients),
        out.data_ptr(),
        native.selected,
        torch.get_num_threads(),
    )
    return out
