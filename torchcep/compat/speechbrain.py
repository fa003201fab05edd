"""SpeechBrain's ``Fbank`` and ``MFCC``, with their arguments and their layout, ``(batch, frames, features)``."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
from torch import Tensor

from .._checks import flag, number, whole_number
from ..ops.dispatch.loops import arranged
from ..stages import DCT, Deltas, Stack, Stage
from ._layer import Extras, LayerOptions, OwnLayoutLayer, analysis_with, spread_bins, unsupported

__all__ = ["MFCC", "Fbank"]


class _Settings(NamedTuple):
    deltas: bool
    context: bool
    requires_grad: bool
    sample_rate: int
    f_min: float
    f_max: float | None
    n_fft: int
    n_mels: int
    filter_shape: str
    param_rand_factor: float
    left_frames: int
    right_frames: int
    win_length: float
    hop_length: float


class _Features(OwnLayoutLayer):
    def __init__(self, settings: _Settings, n_mfcc: int | None, extras: Extras) -> None:
        if flag("requires_grad", settings.requires_grad):
            raise unsupported("requires_grad", True, "Pass learn_edges=True, which keeps the filters in order.")
        if settings.filter_shape != "triangular":
            raise unsupported("filter_shape", settings.filter_shape, "Give FrontEnd the filters as a matrix.")
        if settings.param_rand_factor:
            raise unsupported("param_rand_factor", settings.param_rand_factor, "Leave it out.")
        rate = settings.sample_rate
        win_length, hop_length = (
            round(rate / 1000 * number(name, getattr(settings, name))) for name in ("win_length", "hop_length")
        )
        analysis = analysis_with(
            sample_rate=rate,
            win_length=win_length,
            hop_length=hop_length,
            n_fft=settings.n_fft,
            window="periodic_hamming",
            conventions={"framing": "center", "padding": "zeros"},
        )
        f_max = rate // 2 if settings.f_max is None else settings.f_max
        bank = extras.bank(
            {"shape": "symmetric_triangle"}, settings.n_mels, settings.f_min, f_max, spread_bins(analysis)
        )
        stages: list[Stage] = [*extras.decibels(80.0), *([] if n_mfcc is None else [DCT(n_mfcc)])]
        if flag("deltas", settings.deltas):
            stages.append(Deltas(2))
        self._has_context = flag("context", settings.context)
        if self._has_context:
            before, after = (whole_number(name, getattr(settings, name), 0) for name in ("left_frames", "right_frames"))
            stages.append(Stack(before + 1 + after, before=before, padding="zeros", order="by_channel"))
        super().__init__(analysis, bank, stages, extras)
        self._n_static = n_mfcc or bank.n_bands

    def _their_tables(self) -> Mapping[str, np.ndarray]:
        return {"compute_deltas.kernel": np.tile(np.arange(-2.0, 3), (self._n_static, 1, 1))}

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        features = self._compute(signal, lengths)
        # With context, SpeechBrain too gives a transposed view, and a copy would cost more than all the rest.
        return features.mT if self._has_context else arranged(features, None, features.shape[2], time_major=True)

    def forward(self, wav: Tensor, lengths: Any = None) -> Tensor:
        """The features, ``(batch, frames, features)``.

        Args:
            wav: ``(batch, samples)``.
            lengths: In samples. Each item then gets the features that it would get alone, and zeros after them.
        """
        return self._in_own_layout(wav, lengths)


class Fbank(_Features):
    """``speechbrain.lobes.features.Fbank``: decibels of symmetric triangles, down to 80 dB below each item's peak.

    Args:
        deltas: Appends two orders of deltas.
        context: Joins each frame with its neighbours.
        requires_grad: Only False. `learn_edges` learns the filters.
        sample_rate: In Hz.
        f_min: In Hz.
        f_max: In Hz, or None for the Nyquist frequency.
        n_fft: In samples.
        n_mels: The number of bands.
        filter_shape: Only ``"triangular"``.
        param_change_factor: Unused, as it is in SpeechBrain for fixed filters.
        param_rand_factor: Only 0.
        left_frames: The context before each frame.
        right_frames: The context after it.
        win_length: In milliseconds.
        hop_length: In milliseconds.
        **options: Those of `LayerOptions`.

    Shape:
        ``(batch, samples)`` to ``(batch, frames, features)``.

    Example:
        >>> import torch
        >>> Fbank(n_mels=80)(torch.zeros(2, 16000)).shape
        torch.Size([2, 101, 80])
    """

    def __init__(
        self,
        deltas: bool = False,
        context: bool = False,
        requires_grad: bool = False,
        sample_rate: int = 16000,
        f_min: float = 0,
        f_max: float | None = None,
        n_fft: int = 400,
        n_mels: int = 40,
        filter_shape: Literal["triangular"] = "triangular",
        param_change_factor: float = 1.0,
        param_rand_factor: float = 0.0,
        left_frames: int = 5,
        right_frames: int = 5,
        win_length: float = 25,
        hop_length: float = 10,
        **options: Unpack[LayerOptions],
    ) -> None:
        settings = _Settings(
            deltas, context, requires_grad, sample_rate, f_min, f_max, n_fft, n_mels, filter_shape, param_rand_factor,
            left_frames, right_frames, win_length, hop_length,
        )  # fmt: skip
        super().__init__(settings, None, Extras.of(self, options))


class MFCC(_Features):
    """``speechbrain.lobes.features.MFCC``: the orthonormal DCT of `Fbank`, by default with deltas and context.

    Args:
        deltas: Appends two orders of deltas.
        context: Joins each frame with its neighbours.
        n_mels: The number of bands.
        n_mfcc: The number of terms, from 1 to `n_mels`.
        **options: Those of `Fbank`.

    Shape:
        ``(batch, samples)`` to ``(batch, frames, features)``.

    Example:
        >>> import torch
        >>> MFCC()(torch.zeros(2, 16000)).shape
        torch.Size([2, 101, 660])
    """

    def __init__(
        self,
        deltas: bool = True,
        context: bool = True,
        requires_grad: bool = False,
        sample_rate: int = 16000,
        f_min: float = 0,
        f_max: float | None = None,
        n_fft: int = 400,
        n_mels: int = 23,
        n_mfcc: int = 20,
        filter_shape: Literal["triangular"] = "triangular",
        param_change_factor: float = 1.0,
        param_rand_factor: float = 0.0,
        left_frames: int = 5,
        right_frames: int = 5,
        win_length: float = 25,
        hop_length: float = 10,
        **options: Unpack[LayerOptions],
    ) -> None:
        settings = _Settings(
            deltas, context, requires_grad, sample_rate, f_min, f_max, n_fft, n_mels, filter_shape, param_rand_factor,
            left_frames, right_frames, win_length, hop_length,
        )  # fmt: skip
        super().__init__(settings, n_mfcc, Extras.of(self, options))
