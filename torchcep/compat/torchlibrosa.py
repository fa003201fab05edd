"""torchlibrosa's two layers, which PANNs, HTS-AT and CLAP use, with an FFT in place of its convolutions."""

import math
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import choice, number, whole_number
from .._docstrings import documented
from ..core.stft import stft
from ..core.windows import window_values
from ..modules.base import BaseModule
from ..ops.reference.band_shapes import filters_on, slaney_edges
from ..ops.settings import in_type_of, replaced
from ._fusing import FusedCall, has_kernel_for_bins, spectrum_call
from ._layer import ROUNDING_OF_CHECKPOINTS, adopt_tables, differs, write_tables

__all__ = ["LogmelFilterBank", "Spectrogram"]

_REAL, _IMAGINARY = "stft.conv_real.weight", "stft.conv_imag.weight"


def _convolutions(window: np.ndarray) -> dict[str, np.ndarray]:
    size = len(window)
    turns = np.exp(-2j * np.pi * np.arange(size) / size)[np.outer(np.arange(size // 2 + 1), np.arange(size)) % size]
    return {_REAL: (turns.real * window)[:, None], _IMAGINARY: (turns.imag * window)[:, None]}


class Spectrogram(BaseModule):
    """``torchlibrosa.stft.Spectrogram``. Its checkpoints load both ways, if their convolutions are still a DFT.

    Args:
        n_fft: The size of the FFT, up to 8,192.
        hop_length: In samples, or None for a quarter of the window.
        win_length: In samples, up to `n_fft`, which None stands for.
        window: ``"hann"``, ``"hamming"``, ``"blackman"`` or ``"bartlett"``, all periodic.
        center: Centres frame t on sample ``t * hop_length``.
        pad_mode: What then lies beyond the ends: ``"reflect"``, or ``"constant"`` zeros.
        power: The exponent of the magnitudes.
        freeze_parameters: It has no effect, as in torchlibrosa.

    Shape:
        ``(batch, samples)`` to ``(batch, 1, frames, bins)``.

    Example:
        >>> Spectrogram(1024, 320)(torch.zeros(2, 32000)).shape
        torch.Size([2, 1, 101, 513])
    """

    window: Tensor

    def __init__(
        self,
        n_fft: int = 2048,
        hop_length: int | None = None,
        win_length: int | None = None,
        window: Literal["hann", "hamming", "blackman", "bartlett"] = "hann",
        center: bool = True,
        pad_mode: Literal["reflect", "constant"] = "reflect",
        power: float = 2.0,
        freeze_parameters: bool = True,
    ) -> None:
        super().__init__()
        self.n_fft, self.center = whole_number("n_fft", n_fft, 2, 8192), center
        length = n_fft if win_length is None else whole_number("win_length", win_length, 2, n_fft)
        self.hop_length = whole_number("hop_length", length // 4 if hop_length is None else hop_length, 1, 2**30)
        self.pad_mode, self.power = (
            choice("pad_mode", pad_mode, ("reflect", "constant")),
            number("power", power, above=True),
        )
        values = window_values(
            f"periodic_{choice('window', window, ('hann', 'hamming', 'blackman', 'bartlett'))}", length
        )
        self.register_table("window", np.pad(values, ((n_fft - length) // 2, (n_fft - length + 1) // 2)))

    def _fused_call(self, input: Tensor) -> FusedCall | None:
        if input.ndim != 2:
            raise ValueError(f"input must have shape (batch, samples), not {tuple(input.shape)}.")
        self._bring_tables_to(input.device)
        call = spectrum_call(input, self.n_fft, self.hop_length, self.window, self.center, self.pad_mode, self.power)
        return None if call is None else replaced(call, is_time_major=True)

    def forward(self, input: Tensor) -> Tensor:
        if (call := self._fused_call(input)) and has_kernel_for_bins(input):
            return call.run(input)
        signal = input.to(torch.promote_types(input.dtype, torch.float32))
        framing = self.n_fft, self.hop_length, None, in_type_of(signal, self.window), self.center, self.pad_mode
        return (stft(signal, *framing).abs() ** self.power).mT[:, None].to(input.dtype)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        write_tables(_convolutions(self.table("window")), destination, prefix, self.window)

    def _adopt_table(self, name: str, values: np.ndarray) -> None:
        # The first filter is the window itself.
        window = values[0, 0] if name == _REAL else self.table("window")
        if differs(_convolutions(window)[name], values, 2 * ROUNDING_OF_CHECKPOINTS):
            raise ValueError("the checkpoint's convolutions are not a windowed DFT")
        self.register_table("window", window)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        adopt_tables(_convolutions(self.table("window")), self._adopt_table, state, prefix, errors=rest[-1])
        super()._load_from_state_dict(state, prefix, *rest)


@documented
class LogmelFilterBank(nn.Module):
    """``torchlibrosa.stft.LogmelFilterBank``: a spectrogram times librosa's filters, ``melW``, in decibels.

    Args:
        sr: The sample rate, in Hz.
        n_fft: The size of the FFT.
        n_mels: The number of bands, from 1 to 2,048.
        fmin: The lowest edge, in Hz.
        fmax: The highest edge, in Hz, or None for half the sample rate.
        is_log: False leaves the energies as they are.
        ref: The energy that is 0 dB.
        amin: Energies are raised to it.
        top_db: The range kept below the whole batch's peak, in dB, or None.
        freeze_parameters: False lets ``melW`` learn.

    Shape:
        ``(..., bins)`` to ``(..., n_mels)``.

    Example:
        >>> LogmelFilterBank(32000, 1024)(torch.zeros(2, 1, 101, 513)).shape
        torch.Size([2, 1, 101, 64])
    """

    def __init__(
        self,
        sr: int = 22050,
        n_fft: int = 2048,
        n_mels: int = 64,
        fmin: float = 0.0,
        fmax: float | None = None,
        is_log: bool = True,
        ref: float = 1.0,
        amin: float = 1e-10,
        top_db: float | None = 80.0,
        freeze_parameters: bool = True,
    ) -> None:
        super().__init__()
        self.is_log, self.ref, self.amin = is_log, ref, amin
        self.top_db = None if top_db is None else number("top_db", top_db)
        highest = number("fmax", sr // 2 if fmax is None else fmax, number("fmin", fmin), above=True)
        edges = slaney_edges(whole_number("n_mels", n_mels), fmin, highest)
        weights = filters_on("hertz_triangle", True, edges, np.fft.rfftfreq(n_fft, 1 / sr))
        self.melW = nn.Parameter(torch.tensor(weights.T.copy(), dtype=torch.get_default_dtype()), not freeze_parameters)

    def _joined(self, call: FusedCall) -> FusedCall | None:
        joined = call.with_filters(self.melW) if call.is_time_major else None
        return (
            joined.with_log(self.amin, 10 / math.log(10), self._shifted_and_limited)
            if joined and self.is_log
            else joined
        )

    def _shifted_and_limited(self, decibels: Tensor) -> Tensor:
        if shift := 10 * math.log10(max(self.amin, self.ref)):
            decibels = decibels - shift
        return decibels if self.top_db is None else decibels.clamp_min(decibels.detach().max() - self.top_db)

    def power_to_db(self, input: Tensor) -> Tensor:
        return self._shifted_and_limited(10 * input.clamp_min(self.amin).log10())

    def forward(self, input: Tensor) -> Tensor:
        energies = input @ self.melW
        return self.power_to_db(energies) if self.is_log else energies
