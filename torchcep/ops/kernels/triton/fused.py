"""Launches the fused operation's kernels around torch's FFT. The host never waits for them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime import gpus
from ...settings import ROOT, Operands, Settings, empty_frames
from . import bands, framing
from .common import ceil_div, launch

# A piece holds this many values at most in each scratch tensor: 64 MiB of float32.
PIECE_VALUES = 2**24
_MOST_SHARES = 32
_FRAME_BLOCK = {"ROWS": 8, "SAMPLES": 128}
_BAND_BLOCK = {"ROWS": 32, "BINS": 16, "FEATURES": 16}
_WEIGHT_BLOCK = {"ROWS": 64, "BINS": 16}
_SPECTRUM_BLOCK = {"ROWS": 16, "BINS": 64}
_OVERLAP_BLOCK = 512


def _rounded_up(rows: int) -> int:
    """To one of four sizes an octave, since cuFFT makes a plan for each size that it meets."""
    step = 1 << max(rows.bit_length() - 3, 0)
    return ceil_div(rows, step) * step


class _Piece(NamedTuple):
    """In the order in which the kernels take them."""

    lengths: Tensor
    n_rows: int
    first_item: int
    first_frame: int
    n_frames: int
    hop_length: int
    count_offset: int
    samples: int


class _Call:
    """One call's checked operands. In place of an absent tensor goes another, which the kernels never read."""

    def __init__(self, operands: Operands, settings: Settings) -> None:
        self.waveform, lengths, self.window, self.weights, self.spans, exponents, matrix = operands
        self.settings, self.shape, self.n_bands = settings, operands.output_shape(settings), len(self.weights)
        self.lengths = self.spans if lengths is None else lengths
        self.tables = (
            self.weights,
            self.spans,
            *(self.weights if table is None else table for table in (exponents, matrix)),
        )
        self.sizes = (
            *(settings.n_bins, self.n_bands, self.shape[1], settings.power, settings.floor),
            *(settings.spectrum_epsilon, settings.energy_epsilon, settings.scale),
        )
        self.power = int(settings.power) if settings.power in (1, 2) else 0
        self.edge_flags = {"HAS_LENGTHS": lengths is not None, "PADDING": settings.padding}
        self.band_flags = {
            "HAS_LENGTHS": lengths is not None,
            "POWER": self.power,
            "COMPRESSION": settings.compression,
            "HAS_MATRIX": matrix is not None,
            **_BAND_BLOCK,
        }

    def _most_rows(self, extra_row_values: int) -> int:
        return max(PIECE_VALUES // max(self.settings.n_fft + 2, extra_row_values), 1)

    def pieces(self, extra_row_values: int = 0) -> Iterator[_Piece]:
        """Bounding the rows also keeps every grid far below CUDA's limits."""
        (batch, _, frames), settings = self.shape, self.settings
        most_rows = self._most_rows(extra_row_values)
        frame_step = max(min(frames, most_rows), 1)
        for item in range(0, batch, item_step := most_rows // frame_step):
            for frame in range(0, frames, frame_step):
                n_frames = min(frame_step, frames - frame)
                n_rows = min(item_step, batch - item) * n_frames
                framing_sizes = settings.hop_length, settings.count_offset, self.waveform.shape[1]
                yield _Piece(self.lengths, n_rows, item, frame, n_frames, *framing_sizes)

    def spectrum(self, piece: _Piece) -> Tensor:
        settings, n_padded = self.settings, min(_rounded_up(piece.n_rows), self._most_rows(0))
        frames = self.window.new_empty(n_padded, settings.n_fft)
        launch(
            framing.cut_frames,
            (ceil_div(n_padded, _FRAME_BLOCK["ROWS"]),),
            *(self.waveform, *self.waveform.stride(), self.window, frames, *piece),
            *(settings.left_padding, settings.win_length, settings.n_fft, settings.preemphasis, n_padded),
            REMOVE_DC=bool(settings.remove_dc),
            OVER_SIGNAL=bool(settings.signal_preemphasis),
            **self.edge_flags,
            **_FRAME_BLOCK,
        )
        return torch.view_as_real(torch.fft.rfft(frames)).contiguous()

    def weight_gradient(self, piece: _Piece, spectrum: Tensor, grad_energy: Tensor) -> Tensor:
        shares = max(
            min(ceil_div(piece.n_rows, _WEIGHT_BLOCK["ROWS"]), _MOST_SHARES, PIECE_VALUES // self.weights.numel()), 1
        )
        sums = self.weights.new_empty(shares, *self.weights.shape)
        launch(
            bands.weight_gradient,
            (self.n_bands, shares),
            *(spectrum, grad_energy, self.spans, sums, piece.n_rows, self.settings.n_bins),
            *(self.settings.power, self.settings.spectrum_epsilon),
            POWER=self.power,
            **_WEIGHT_BLOCK,
        )
        return sums

    def frame_gradient(self, piece: _Piece, spectrum: Tensor, grad_energy: Tensor) -> Tensor:
        """Destroys the spectrum."""
        settings = self.settings
        launch(
            bands.spectrum_gradient,
            (ceil_div(piece.n_rows, _SPECTRUM_BLOCK["ROWS"]), ceil_div(settings.n_bins, _SPECTRUM_BLOCK["BINS"])),
            *(spectrum, grad_energy, self.weights, self.spans, piece.n_rows),
            *(settings.n_bins, self.n_bands, settings.n_fft, settings.power, settings.spectrum_epsilon),
            POWER=self.power,
            **_SPECTRUM_BLOCK,
        )
        shaped = torch.fft.irfft(torch.view_as_complex(spectrum), settings.n_fft, norm="forward").contiguous()
        launch(
            framing.unshape_frames,
            (ceil_div(piece.n_rows, _FRAME_BLOCK["ROWS"]),),
            *(shaped, self.window, spectrum, piece.n_rows, settings.win_length, settings.n_fft),
            0.0 if settings.signal_preemphasis else settings.preemphasis,
            REMOVE_DC=bool(settings.remove_dc),
            **_FRAME_BLOCK,
        )
        return spectrum

    def overlap_add(self, piece: _Piece, grad_frames: Tensor, grad_waveform: Tensor) -> None:
        settings = self.settings
        # Reflection takes a frame this far, at most, from where it lies.
        margin = 2 * (settings.n_fft + settings.win_length + abs(settings.left_padding) + 1)
        first = max(piece.first_frame * settings.hop_length - margin, 0)
        last = min((piece.first_frame + piece.n_frames) * settings.hop_length + margin, piece.samples)
        blocks = ceil_div(last - first, _OVERLAP_BLOCK)
        launch(
            framing.overlap_add,
            (piece.n_rows // piece.n_frames * blocks,),
            *(grad_frames, grad_waveform, piece.lengths, piece.first_item, piece.first_frame, piece.n_frames),
            *(piece.hop_length, piece.count_offset, piece.samples),
            *(settings.left_padding, settings.win_length, first, blocks),
            **self.edge_flags,
            SAMPLES=_OVERLAP_BLOCK,
        )


def forward(operands: Operands, settings: Settings) -> Tensor:
    call = _Call(operands, settings)
    features = empty_frames(call.window, call.shape, settings.time_major)
    with gpus.made_current(call.waveform.device):
        for piece in call.pieces():
            launch(
                bands.features_from_spectrum,
                (ceil_div(piece.n_rows, _BAND_BLOCK["ROWS"]), ceil_div(call.shape[1], _BAND_BLOCK["FEATURES"])),
                *(call.spectrum(piece), *call.tables, features, *piece, *features.stride(), *call.sizes),
                **call.band_flags,
            )
    return features


def _add_up(sums: Tensor, total: Tensor, piece: _Piece) -> None:
    if piece.first_item == piece.first_frame == 0:
        torch.sum(sums, 0, out=total)
    else:
        total += sums.sum(0)


def backward(operands: Operands, settings: Settings, grad: Tensor, wanted: Sequence[int]) -> dict[int, Tensor]:
    call, gradients = _Call(operands, settings), operands.empty_gradients(wanted)
    grad_waveform, grad_weights, grad_exponents, grad_matrix = gradients.values()
    wants_waveform, wants_weights, wants_exponents, wants_matrix = (each.numel() > 0 for each in gradients.values())
    wants_energy, wants_exponents = wants_waveform or wants_weights, wants_exponents and settings.compression >= ROOT
    grad = grad.to(call.window).resolve_neg()
    for gradient, is_summed in zip(gradients.values(), (False, True, wants_exponents, True), strict=True):
        if gradient.numel() and not (is_summed and grad.numel()):
            gradient.zero_()
    with gpus.made_current(call.waveform.device):
        for piece in call.pieces(max(call.n_bands, ceil_div(grad_matrix.numel(), _BAND_BLOCK["ROWS"]))):
            spectrum, programs = call.spectrum(piece), ceil_div(piece.n_rows, _BAND_BLOCK["ROWS"])
            grad_energy = grad.new_empty(call.n_bands * piece.n_rows if wants_energy else 1)
            exponent_sums = grad.new_empty(programs, call.n_bands)
            matrix_sums = grad.new_empty((programs, *grad_matrix.shape) if wants_matrix else 1)
            launch(
                bands.energy_gradient,
                (programs,),
                *(spectrum, *call.tables, grad, grad_energy, exponent_sums, matrix_sums),
                *(*piece, *grad.stride(), *call.sizes),
                WANTS_ENERGY=wants_energy,
                WANTS_EXPONENTS=wants_exponents,
                WANTS_MATRIX=wants_matrix,
                **call.band_flags,
            )
            # Sums per program, added up by torch, are deterministic where atomics would not be.
            if wants_exponents:
                _add_up(exponent_sums, grad_exponents, piece)
            if wants_matrix:
                _add_up(matrix_sums, grad_matrix, piece)
            if wants_weights:
                _add_up(call.weight_gradient(piece, spectrum, grad_energy), grad_weights, piece)
            if wants_waveform:
                call.overlap_add(piece, call.frame_gradient(piece, spectrum, grad_energy), grad_waveform)
            # Or the next piece's scratch would be allocated beside this one's.
            del spectrum, grad_energy, matrix_sums
        if wants_waveform and settings.signal_preemphasis:
            # So far this is the gradient of the pre-emphasised signal.
            grad_waveform[:, :-1] -= settings.preemphasis * grad_waveform[:, 1:]
    return gradients
