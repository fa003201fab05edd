"""Launches `Degrade`'s kernels: two forward, and three backward. A program takes an item, with all of its bands."""

from collections.abc import Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from ....reference.degradation import draws
from ....specs.simulation import Simulation
from ..common import launch
from ..memory_plan import KEPT_ARRAYS, KEPT_ROWS
from . import adjoint, drawing, mixing

_TILE, _WARPS = 512, 8


class _Call:
    def __init__(self, simulation: Simulation, inputs: Sequence[Tensor], kept: Tensor) -> None:
        self.energies, lengths, self.weights, self.window, numbers = inputs
        self.batch, n_bands, self.frames = self.energies.shape
        self.randoms = simulation.random_shapes(self.batch, self.frames).cut_from(numbers)
        self.track_frames, bands = self.randoms.flicker.shape[1], max(triton.next_power_of_2(n_bands), 32)
        self.arrays, rows, ends = kept.split([KEPT_ARRAYS * n_bands * self.frames, KEPT_ROWS * n_bands, 1], 1)
        self._common = (
            *(self.energies, rows, ends.view(torch.int32), kept.stride(0), lengths, *simulation.counter),
            *(self.frames, n_bands, self.batch, simulation.spectrum.power),
        )
        self.columns = _TILE // bands
        self._constants = {"SQUARE": simulation.spectrum.power == 2, "BANDS": bands, "COLUMNS": self.columns}

    def launch(self, kernel: Any, programs: int, *arguments: Any) -> None:
        launch(kernel, (programs,), *self._common, *arguments, **self._constants, num_warps=_WARPS)

    def last_tracks(self) -> tuple[Any, ...]:
        """What both passes need to mix speech and noise."""
        return (
            self.arrays,
            self.randoms.agreement,
            self.randoms.agreement.shape[1],
            self.randoms.flicker,
            self.track_frames,
        )


def forward(simulation: Simulation, inputs: Sequence[Tensor], result: Tensor, kept: Tensor) -> None:
    call, settings, spectrum = _Call(simulation, inputs, kept), simulation.settings, simulation.spectrum
    randoms, hop_seconds = call.randoms, spectrum.hop_length / simulation.sample_rate
    call.launch(
        drawing.draw_conditions,
        call.batch,
        *(call.weights, call.window, simulation.win_length, spectrum.n_fft, spectrum.preemphasis),
        *(float(simulation.sample_rate), hop_seconds),
        *(randoms.choices, randoms.channel, randoms.channel.shape[1], randoms.color, randoms.color.shape[1]),
        *map(float, (settings.noise, *settings.snr, settings.babble, settings.rooms, *settings.rt60)),
        *map(float, (settings.channels, settings.band_limits, settings.warp)),
    )
    call.launch(
        mixing.mix,
        call.batch,
        *(*call.last_tracks(), result, randoms.starts, randoms.swell, randoms.patches, *randoms.patches.shape[1:]),
        draws.frames_in(draws.NOISE_KNOT_SECONDS, hop_seconds),
        *(randoms.ripple, randoms.ripple.shape[1], randoms.fluctuation),
    )


def backward(simulation: Simulation, inputs: Sequence[Tensor], kept: Tensor, grad: Tensor, grad_tables: None) -> Tensor:
    call = _Call(simulation, inputs, kept)
    grad_speech, grad_density, grad_babble, out = (torch.empty_like(grad) for _ in range(4))
    grad_track = grad.new_empty(simulation.n_bands, call.track_frames)
    call.launch(adjoint.unmix, call.batch, *call.last_tracks(), grad, grad_speech, grad_density, grad_babble)
    programs = triton.cdiv(call.track_frames, call.columns)
    call.launch(adjoint.sum_over_listeners, programs, grad_babble, grad_track, call.track_frames)
    call.launch(
        adjoint.return_to_bands, call.batch, grad_density, grad_track, call.track_frames, call.randoms.starts, out
    )
    return out
