"""Launches `Degrade`'s kernels."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ....reference.degradation.conditions import ACOUSTICS
from ....runtime.sizes import next_power_of_two
from ....specs.simulation import Drawing, Mixing
from ..common import ceil_div, launch
from ..memory_plan import SEGMENTS
from . import adjoint, drawing, drawing_adjoint, mixing

# One value for each thread: with two, the kernels need more registers than `launch` allows.
_TILE, _WARPS, _FEWEST_BANDS = 256, 8, 32


def _tile(n_bands: int) -> dict[str, int]:
    bands = max(next_power_of_two(n_bands), _FEWEST_BANDS)
    return {"BANDS": bands, "COLUMNS": _TILE // bands}


def forward(operation: Drawing | Mixing, inputs: Sequence[Tensor], result: Tensor, kept: Tensor) -> None:
    if isinstance(operation, Drawing):
        _launch_drawing(drawing.draw_conditions, operation, inputs, result)
        return
    call = _MixingCall(operation, inputs, kept)
    call.launch(mixing.make_sources, *call.for_sources)
    call.launch(mixing.mix, *call.for_sum, call.starts, result)


def backward(
    operation: Drawing | Mixing, inputs: Sequence[Tensor], kept: Tensor, grad: Tensor, grad_tables: Tensor | None
) -> Tensor:
    if isinstance(operation, Drawing):
        return _drawing_backward(operation, inputs, grad, grad_tables)
    call, conditions = _MixingCall(operation, inputs, kept), inputs[2]
    grad_speech, grad_density, grad_babble, out = (torch.empty_like(grad) for _ in range(4))
    # The kernels always write the tables' gradients, which cost little beside the rest.
    grad_recorded = (
        grad_density if grad_tables is None or not operation.has_recorded else grad_tables[conditions.numel() :]
    )
    grad_rows = grad.new_empty(grad.shape[0], call.n_segments, conditions[0].numel())
    sums = grad_rows, grad.new_empty(grad.shape[0], adjoint.N_SUMS, SEGMENTS)
    track = grad.new_empty(operation.n_bands, call.track_frames), call.track_frames
    call.launch(adjoint.unmix, *call.for_sum, grad, grad_recorded, grad_speech, grad_babble, *sums)
    call.launch(adjoint.unmake_sources, *call.for_sources, grad_speech, grad_babble, *sums)
    call.launch(
        adjoint.sum_over_listeners, grad_babble, *track, programs=ceil_div(call.track_frames, call.tile["COLUMNS"])
    )
    call.launch(adjoint.return_to_bands, grad_speech, grad_density, *track, call.starts, out, *sums)
    call.launch(adjoint.return_to_powers, out, *sums)
    if grad_tables is not None:
        torch.sum(grad_rows, 1, out=grad_tables[: conditions.numel()].view(grad.shape[0], -1))
    return out


def _launch_drawing(kernel: Any, operation: Drawing, inputs: Sequence[Tensor], *outputs: Tensor) -> None:
    (choices, channel, color, strength, weights, window), settings, spectrum = (
        inputs,
        operation.settings,
        operation.spectrum,
    )
    acoustics = ACOUSTICS[settings.preset]
    launch(
        kernel,
        (choices.shape[0],),
        *(weights, operation.n_bands, spectrum.n_fft, float(spectrum.preemphasis), float(spectrum.power)),
        *(window, operation.win_length, float(operation.sample_rate), spectrum.hop_length / operation.sample_rate),
        *(choices, channel, channel.shape[1], color, color.shape[1], strength),
        *map(float, (settings.noise, *settings.snr, settings.babble, settings.rooms, *settings.rt60)),
        *map(float, (settings.channels, settings.band_limits, settings.warp)),
        *(*acoustics.direct_to_tail_db, *acoustics.noise_fall_db, acoustics.noise_swell_db, acoustics.noise_patch_db),
        *outputs,
        **_tile(operation.n_bands),
        SQUARE=spectrum.power == 2,
        num_warps=_WARPS,
    )


def _drawing_backward(
    operation: Drawing, inputs: Sequence[Tensor], grad: Tensor, grad_weights: Tensor | None
) -> Tensor:
    """Gives the gradient of the choices, which is 0."""
    choices, weights, spectrum = inputs[0], inputs[4], operation.spectrum
    if grad_weights is None:
        return torch.zeros_like(choices)
    zeros, by_item = (
        torch.empty_like(choices),
        grad.new_empty(choices.shape[0], drawing_adjoint.N_ROWS, operation.n_bands),
    )
    _launch_drawing(drawing_adjoint.undraw_conditions, operation, inputs, grad, by_item, zeros)
    launch(
        drawing_adjoint.return_to_weights,
        (operation.n_bands,),
        *(weights, operation.n_bands, spectrum.n_fft, float(spectrum.preemphasis), float(spectrum.power)),
        *(float(operation.sample_rate), by_item, choices.shape[0], grad_weights),
        SQUARE=spectrum.power == 2,
    )
    return zeros


class _MixingCall:
    def __init__(self, operation: Mixing, inputs: Sequence[Tensor], kept: Tensor) -> None:
        powers, lengths, conditions, numbers, *recorded = inputs
        batch, n_bands, frames = powers.shape
        shapes = operation.random_shapes(batch, frames)
        _, self.starts, _, _, swell, patches, ripple, fluctuation, agreement, flicker = shapes.flat_parts(numbers)
        # A segment is a whole number of tiles, however many bands there are.
        widest = _TILE // _FEWEST_BANDS
        segment = ceil_div(frames, SEGMENTS * widest) * widest
        self.n_segments, self.track_frames, self.tile = ceil_div(frames, segment), shapes.flicker[1], _tile(n_bands)
        self._programs, tracks = batch * self.n_segments, (shapes.agreement[1], self.track_frames)
        self._common = (
            *(powers, conditions, kept, kept.view(torch.int32), kept.stride(0), lengths, *operation.counter),
            *(frames, n_bands, batch, operation.tied, segment),
        )
        self.for_sources = (
            *(swell, patches, *shapes.patches[1:], operation.frames_per_knot),
            *(ripple, shapes.ripple[1], fluctuation, *tracks),
        )
        # With no recording, its pointer is never followed.
        self.for_sum = (*recorded, powers)[0], int(operation.has_recorded), agreement, flicker, *tracks

    def launch(self, kernel: Any, *arguments: Any, programs: int = 0) -> None:
        """By default, with a program for each segment of each item."""
        launch(kernel, (programs or self._programs,), *self._common, *arguments, **self.tile, num_warps=_WARPS)
