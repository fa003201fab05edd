"""Launches `Degrade`'s kernels. A program takes an item, with all of its bands."""

from collections.abc import Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from ....specs.simulation import Drawing, Mixing
from ..common import launch
from ..memory_plan import KEPT_VALUES
from . import adjoint, drawing, drawing_adjoint, mixing

_TILE, _WARPS = 512, 8


def _tile(n_bands: int) -> dict[str, int]:
    bands = max(triton.next_power_of_2(n_bands), 32)
    return {"BANDS": bands, "COLUMNS": _TILE // bands}


def forward(operation: Drawing | Mixing, inputs: Sequence[Tensor], result: Tensor, kept: Tensor) -> None:
    if isinstance(operation, Drawing):
        _launch_drawing(drawing.draw_conditions, operation, inputs, result)
        return
    call = _MixingCall(operation, inputs, kept)
    call.launch(mixing.measure, call.batch)
    call.launch(mixing.mix, call.batch, *call.tracks(), call.randoms.starts, result)


def backward(
    operation: Drawing | Mixing, inputs: Sequence[Tensor], kept: Tensor, grad: Tensor, grad_tables: Tensor | None
) -> Tensor:
    if isinstance(operation, Drawing):
        return _drawing_backward(operation, inputs, grad, grad_tables)
    call, size = _MixingCall(operation, inputs, kept), inputs[2].numel()
    # The kernels always write the tables' gradients, which cost little beside the rest.
    tables = grad.new_empty(size + grad.numel() * operation.has_recorded) if grad_tables is None else grad_tables
    grad_recorded = tables[size:] if operation.has_recorded else tables
    grad_speech, grad_density, grad_babble, out = (torch.empty_like(grad) for _ in range(4))
    grad_track = grad.new_empty(operation.n_bands, call.track_frames)
    call.launch(
        adjoint.unmix, call.batch, *call.tracks(), grad, grad_speech, grad_density, grad_babble, tables, grad_recorded
    )
    programs = triton.cdiv(call.track_frames, _tile(operation.n_bands)["COLUMNS"])
    call.launch(adjoint.sum_over_listeners, programs, grad_babble, grad_track, call.track_frames)
    call.launch(
        adjoint.return_to_bands,
        call.batch,
        grad_density,
        grad_track,
        call.track_frames,
        call.randoms.starts,
        out,
        tables,
    )
    return out


def _launch_drawing(kernel: Any, operation: Drawing, inputs: Sequence[Tensor], *outputs: Tensor) -> None:
    (choices, channel, color, strength, weights, window), settings, spectrum = (
        inputs,
        operation.settings,
        operation.spectrum,
    )
    launch(
        kernel,
        (len(choices),),
        *(weights, operation.n_bands, spectrum.n_fft, float(spectrum.preemphasis), float(spectrum.power)),
        *(window, operation.win_length, float(operation.sample_rate), spectrum.hop_length / operation.sample_rate),
        *(choices, channel, channel.shape[1], color, color.shape[1], strength),
        *map(float, (settings.noise, *settings.snr, settings.babble, settings.rooms, *settings.rt60)),
        *map(float, (settings.channels, settings.band_limits, settings.warp)),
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
    zeros, by_item = torch.empty_like(choices), grad.new_empty(len(choices), drawing_adjoint.N_ROWS, operation.n_bands)
    _launch_drawing(drawing_adjoint.undraw_conditions, operation, inputs, grad, by_item, zeros)
    launch(
        drawing_adjoint.return_to_weights,
        (operation.n_bands,),
        *(weights, operation.n_bands, spectrum.n_fft, float(spectrum.preemphasis), float(spectrum.power)),
        *(float(operation.sample_rate), by_item, len(choices), grad_weights),
        SQUARE=spectrum.power == 2,
    )
    return zeros


class _MixingCall:
    def __init__(self, operation: Mixing, inputs: Sequence[Tensor], kept: Tensor) -> None:
        powers, lengths, conditions, numbers, *recorded = inputs
        self.batch, n_bands, frames = powers.shape
        self.randoms = operation.random_shapes(self.batch, frames).cut_from(numbers)
        self.track_frames, self._operation = self.randoms.flicker.shape[1], operation
        # With no recording, the pointer is never followed.
        self._recorded, self._arrays = (*recorded, powers)[0], kept[:, KEPT_VALUES:]
        self._common = (
            *(powers, conditions, kept, kept.view(torch.int32), kept.stride(0), lengths, *operation.counter),
            *(frames, n_bands, self.batch, operation.tied),
        )

    def launch(self, kernel: Any, programs: int, *arguments: Any) -> None:
        launch(kernel, (programs,), *self._common, *arguments, **_tile(self._operation.n_bands), num_warps=_WARPS)

    def tracks(self) -> tuple[Any, ...]:
        """What both passes need to make the speech and the noise."""
        randoms, operation = self.randoms, self._operation
        return (
            *(self._arrays, self._recorded, int(operation.has_recorded), self.track_frames),
            *(randoms.swell, randoms.patches, *randoms.patches.shape[1:], operation.frames_per_knot),
            *(randoms.ripple, randoms.ripple.shape[1], randoms.fluctuation, randoms.agreement),
            *(randoms.agreement.shape[1], randoms.flicker),
        )
