"""Spectrograms, and the transforms that follow them. As in torchaudio, each call reads their attributes and buffers."""

import math
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from ..._checks import choice, number, whole_number
from ..._docstrings import documented
from ...core.stft import istft, stft
from ...ops.reference.band_shapes import SPACINGS, filters_on
from ...ops.runtime.modes import is_plain_eager, needs_gradient
from ...stages.filterbanks import check_size, warn_if_empty
from .._fusing import FusedCall, has_kernel_for_bins, spectrum_call

Normalization = bool | Literal["window", "frame_length"]


class _Framed(nn.Module):
    window: Tensor

    def __init__(
        self,
        n_fft: int,
        win_length: int | None,
        hop_length: int | None,
        pad: int,
        window_fn: Callable[..., Tensor],
        normalized: Normalization,
        wkwargs: dict[str, Any] | None,
        center: bool,
        pad_mode: Any,
        onesided: bool,
    ) -> None:
        super().__init__()
        if not isinstance(normalized, bool):
            choice("normalized", normalized, ("window", "frame_length"))
        self.n_fft, self.win_length = n_fft, n_fft if win_length is None else win_length
        self.hop_length = self.win_length // 2 if hop_length is None else hop_length
        self.pad, self.normalized, self.center, self.pad_mode, self.onesided = (
            pad,
            normalized,
            center,
            pad_mode,
            onesided,
        )
        self.register_buffer("window", window_fn(self.win_length, **(wkwargs or {})))

    def _divisor(self) -> Any:
        """What the spectrum is divided by."""
        return math.sqrt(self.n_fft) if self.normalized == "frame_length" else self.window.norm()

    def _scaled_window(self) -> Tensor:
        return self.window / self._divisor() if self.normalized else self.window


@documented
class Spectrogram(_Framed):
    """``torchaudio.transforms.Spectrogram``. For padded batches, streams and C, use `torchcep.Spectrogram`.

    Args:
        n_fft: The size of the FFT.
        win_length: In samples, up to `n_fft`, which None stands for.
        hop_length: In samples, or None for half the window.
        pad: The zeros added at each end.
        window_fn: A function of the length. By default ``torch.hann_window``.
        power: The exponent of the magnitudes, or None for complex values.
        normalized: Divides by the window's norm for True or ``"window"``, or by the root of `n_fft` for
            ``"frame_length"``.
        wkwargs: Further arguments of `window_fn`.
        center: Centres frame t on sample ``t * hop_length``.
        pad_mode: What then lies beyond the ends: ``"reflect"``, ``"constant"``, ``"replicate"`` or ``"circular"``.
        onesided: False gives all `n_fft` bins.
        return_complex: It has no effect, as in torchaudio.

    Shape:
        ``(..., samples)`` to ``(..., bins, frames)``.

    Example:
        >>> Spectrogram(512)(torch.zeros(16000)).shape
        torch.Size([257, 63])
    """

    def __init__(
        self,
        n_fft: int = 400,
        win_length: int | None = None,
        hop_length: int | None = None,
        pad: int = 0,
        window_fn: Callable[..., Tensor] = torch.hann_window,
        power: float | None = 2.0,
        normalized: Normalization = False,
        wkwargs: dict[str, Any] | None = None,
        center: bool = True,
        pad_mode: Literal["reflect", "constant", "replicate", "circular"] = "reflect",
        onesided: bool = True,
        return_complex: bool | None = None,
    ) -> None:
        super().__init__(n_fft, win_length, hop_length, pad, window_fn, normalized, wkwargs, center, pad_mode, onesided)
        self.power = power

    def _padded(self, waveform: Tensor) -> Tensor:
        return nn.functional.pad(waveform, (self.pad, self.pad)) if self.pad > 0 else waveform

    def _fused_call(self, waveform: Tensor) -> FusedCall | None:
        if self.power is None or not self.onesided or self.window.shape != (self.win_length,):
            return None
        framing = self.n_fft, self.hop_length, self._scaled_window(), self.center, self.pad_mode
        return spectrum_call(self._padded(waveform), *framing, self.power)

    def forward(self, waveform: Tensor) -> Tensor:
        if has_kernel_for_bins(waveform) and (call := self._fused_call(waveform)):
            return call.run(waveform)
        sizes, window = (self.n_fft, self.hop_length, self.win_length), self._scaled_window()
        spectrum = stft(self._padded(waveform), *sizes, window, self.center, self.pad_mode, onesided=self.onesided)
        return spectrum if self.power is None else spectrum.abs() ** self.power


@documented
class InverseSpectrogram(_Framed):
    """``torchaudio.transforms.InverseSpectrogram``: from complex values back to audio.

    Args:
        n_fft: The size of the FFT.
        win_length: In samples, up to `n_fft`, which None stands for.
        hop_length: In samples, or None for half the window.
        pad: The zeros that were added at each end. They are removed if the call has a `length`.
        window_fn: A function of the length. By default ``torch.hann_window``.
        normalized: As it was in `Spectrogram`: a flag, ``"window"`` or ``"frame_length"``.
        wkwargs: Further arguments of `window_fn`.
        center: Whether the frames were centred.
        pad_mode: ``"reflect"``, ``"constant"``, ``"replicate"`` or ``"circular"``. It has no effect, as in torchaudio.
        onesided: Whether the spectrum has one side only.

    Shape:
        ``(..., bins, frames)``, and perhaps the `length` in samples, to ``(..., samples)``.

    Example:
        >>> InverseSpectrogram(512)(Spectrogram(512, power=None)(torch.zeros(16000)), 16000).shape
        torch.Size([16000])
    """

    def __init__(
        self,
        n_fft: int = 400,
        win_length: int | None = None,
        hop_length: int | None = None,
        pad: int = 0,
        window_fn: Callable[..., Tensor] = torch.hann_window,
        normalized: Normalization = False,
        wkwargs: dict[str, Any] | None = None,
        center: bool = True,
        pad_mode: Literal["reflect", "constant", "replicate", "circular"] = "reflect",
        onesided: bool = True,
    ) -> None:
        super().__init__(n_fft, win_length, hop_length, pad, window_fn, normalized, wkwargs, center, pad_mode, onesided)

    def forward(self, spectrogram: Tensor, length: int | None = None) -> Tensor:
        if not spectrogram.is_complex():
            raise ValueError(f"spectrogram must be complex, not {spectrogram.dtype}. Make it with power=None.")
        sizes, padded = (
            (self.n_fft, self.hop_length, self.win_length),
            None if length is None else length + 2 * self.pad,
        )
        audio = istft(spectrogram, *sizes, self.window, self.center, onesided=self.onesided, length=padded)
        audio = audio * self._divisor() if self.normalized else audio
        return audio if length is None or self.pad == 0 else audio[..., self.pad : -self.pad]


@documented
class MelScale(nn.Module):
    """``torchaudio.transforms.MelScale``: a spectrogram times the filters, ``fb``.

    Args:
        n_mels: The number of bands, from 1 to 2,048.
        sample_rate: In Hz.
        f_min: The lowest edge, in Hz.
        f_max: The highest edge, in Hz, or None for half the sample rate.
        n_stft: The number of bins.
        norm: ``"slaney"`` for filters of equal area, or None for a peak of 1.
        mel_scale: ``"htk"`` or ``"slaney"``.

    Shape:
        ``(..., n_stft, frames)`` to ``(..., n_mels, frames)``.

    Example:
        >>> MelScale(40)(torch.zeros(201, 81)).shape
        torch.Size([40, 81])
    """

    fb: Tensor

    def __init__(
        self,
        n_mels: int = 128,
        sample_rate: int = 16000,
        f_min: float = 0.0,
        f_max: float | None = None,
        n_stft: int = 201,
        norm: Literal["slaney"] | None = None,
        mel_scale: Literal["htk", "slaney"] = "htk",
    ) -> None:
        super().__init__()
        self.n_mels, self.sample_rate, self.n_stft, self.norm, self.mel_scale = (
            n_mels,
            sample_rate,
            n_stft,
            norm,
            mel_scale,
        )
        self.f_min, self.f_max = f_min, float(sample_rate // 2) if f_max is None else f_max
        check_size(whole_number("n_mels", n_mels), n_stft)
        number("f_max", self.f_max, number("f_min", f_min), above=True)
        edges = SPACINGS[choice("mel_scale", mel_scale, ("htk", "slaney"))](n_mels, f_min, self.f_max)
        equal_area = norm is not None and bool(choice("norm", norm, ("slaney",)))
        weights = filters_on("hertz_triangle", equal_area, edges, np.linspace(0, sample_rate // 2, n_stft))
        warn_if_empty(int((~weights.any(1)).sum()), n_mels)
        self.register_buffer("fb", torch.tensor(weights.T.copy(), dtype=torch.get_default_dtype()))

    def _joined(self, call: FusedCall) -> FusedCall | None:
        return None if call.is_time_major else call.with_filters(self.fb)

    def forward(self, specgram: Tensor) -> Tensor:
        return (specgram.transpose(-1, -2) @ self.fb).transpose(-1, -2)


@documented
class AmplitudeToDB(nn.Module):
    """``torchaudio.transforms.AmplitudeToDB``: decibels, of values from 1e-10 up.

    Args:
        stype: ``"power"``, or ``"magnitude"``, which torchaudio takes any other word for.
        top_db: The range kept below the peak, in dB, or None. As in torchaudio, the last three dimensions share one
            peak, so a batch with no dimension of channels does.

    Shape:
        ``(..., bands, frames)`` to the same.

    Example:
        >>> AmplitudeToDB(top_db=30)(torch.tensor([[100.0, 0.0]]))
        tensor([[ 20., -10.]])
    """

    def __init__(self, stype: Literal["power", "magnitude"] = "power", top_db: float | None = None) -> None:
        super().__init__()
        self.stype, self.top_db = stype, None if top_db is None else number("top_db", top_db)
        self.multiplier, self.amin, self.ref_value, self.db_multiplier = (
            10.0 if stype == "power" else 20.0,
            1e-10,
            1.0,
            0.0,
        )

    def _joined(self, call: FusedCall) -> FusedCall | None:
        return call.with_log(self.amin, self.multiplier / math.log(10), self._shifted_and_limited)

    def _shifted_and_limited(self, decibels: Tensor) -> Tensor:
        """`decibels` are the call's own."""
        decibels = decibels - self.multiplier * self.db_multiplier if self.db_multiplier else decibels
        if self.top_db is None:
            return decibels
        floors = decibels.amax((-3, -2, -1)[-decibels.ndim :], keepdim=True) - self.top_db
        may_overwrite = is_plain_eager([decibels]) and not needs_gradient(decibels)
        return decibels.clamp_min_(floors) if may_overwrite else torch.maximum(decibels, floors)

    def forward(self, x: Tensor) -> Tensor:
        return self._shifted_and_limited(self.multiplier * x.clamp_min(self.amin).log10())
