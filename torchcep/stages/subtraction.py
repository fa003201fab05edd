"""Spectral subtraction on linear band energies: frame by frame, or on the spectral-time matrix."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import flag, number
from ..modules.arguments import as_array
from ..ops.reference.sequences import frames_around, mask_padding, quantile_of
from ..ops.runtime.products import across_channels
from .base import Stage
from .temporal import checked_stack


def _quiet_mean(values: Tensor, energies: Tensor, lengths: Tensor | None, share: float) -> Tensor:
    """The mean of `values` over the `share` of frames with the least total energy."""
    total = energies.detach().sum(1, keepdim=True)
    quiet = mask_padding((total <= quantile_of(total, lengths, share)).to(values.dtype), lengths)
    return (values * quiet).sum(-1, keepdim=True) / quiet.sum(-1, keepdim=True).clamp_min(1)


class Subtraction(Stage, internal=True):
    streaming_form = "its noise= argument, with stored noise energies"
    noise: Tensor | None

    def __init__(self, alpha: float, beta: float, quantile: float, noise: Any) -> None:
        super().__init__()
        self.alpha, self.beta = number("alpha", alpha, 0, 100), number("beta", beta, 0, 1)
        self.quantile = number("quantile", quantile, 0, 1)
        self._recording = None if noise is None else as_array("noise", noise, (1, 2))
        if self._recording is None:
            self.context = self.noise = None
        elif self._recording.min() < 0:
            raise ValueError("noise must hold linear band energies, which are never negative.")

    def _noise_energies(self, n_channels: int) -> np.ndarray | None:
        if self._recording is not None and len(self._recording) != n_channels:
            raise ValueError(f"noise has {len(self._recording)} bands, and the input has {n_channels}.")
        return None if self._recording is None else self._recording.reshape(n_channels, -1)


class SpectralSubtraction(Subtraction):
    """``max(Y - alpha N, beta Y)`` in every frame, for linear band energies Y and those of the noise, N.

    Args:
        alpha: How many times the noise is taken away, from 0 to 100.
        beta: The share of the noisy value that always stays, from 0 to 1.
        quantile: With no `noise`, the noise is the mean of this share of the utterance's frames, the quietest. From 0
            to 1.
        per_band: Takes each band's own `quantile` as N instead.
        noise: Linear band energies of the noise, ``(bands,)`` or ``(bands, frames)``; or None to estimate them, which
            cannot stream.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> SpectralSubtraction(beta=0.5, noise=[2.0])(torch.tensor([[10.0, 1.0]])).tolist()
        [[8.0, 0.5]]

    References:
        B. P. Milner and S. V. Vaseghi, "An analysis of cepstral-time matrices for noise and channel robust speech
        recognition", Eurospeech, 1995.
    """

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        beta: float = 0.05,
        quantile: float = 0.2,
        per_band: bool = False,
        noise: Any = None,
    ) -> None:
        super().__init__(alpha, beta, quantile, noise)
        self.per_band = flag("per_band", per_band)

    def build(self, n_channels: int) -> int:
        if (energies := self._noise_energies(n_channels)) is not None:
            self.register_table("noise", energies.mean(1, keepdims=True))
        return n_channels

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        if self.noise is not None:
            noise = self.noise.to(values.dtype)
        elif self.per_band:
            noise = quantile_of(values, lengths, self.quantile)
        else:
            noise = _quiet_mean(values, values, lengths, self.quantile)
        return torch.maximum(values - self.alpha * noise, self.beta * values)


class ModulationSubtraction(Subtraction):
    """Subtracts the noise's magnitudes after a DFT over `stack` frames, keeps the phase, and transforms back.

    Every frame gets a whole spectral-time matrix: ``stack * bands`` channels, one moment after another. Magnitudes
    and energies are both floored at `beta` times their noisy value.

    Args:
        stack: The frames around each frame that are taken together: an odd number, up to 255.
        alpha: How many times the noise is taken away, from 0 to 100.
        beta: The share of the noisy value that always stays, from 0 to 1.
        quantile: With no `noise`, the noise is the mean of this share of the utterance's frames, the quietest. From 0
            to 1.
        noise: Linear band energies of the noise, ``(bands,)`` or ``(bands, frames)``; or None to estimate them, which
            cannot stream.

    Shape:
        ``(..., channels, frames)`` to ``(..., stack * channels, frames)``.

    Example:
        >>> ModulationSubtraction()(torch.rand(23, 50)).shape
        torch.Size([207, 50])

    References:
        B. P. Milner and S. V. Vaseghi, "An analysis of cepstral-time matrices for noise and channel robust speech
        recognition", Eurospeech, 1995.
    """

    analysis: Tensor
    synthesis: Tensor

    def __init__(
        self, stack: int = 9, *, alpha: float = 1.0, beta: float = 0.05, quantile: float = 0.2, noise: Any = None
    ) -> None:
        super().__init__(alpha, beta, quantile, noise)
        self.stack = checked_stack(stack)
        if noise is not None:
            self.context = (stack // 2, stack // 2)
        # Real and imaginary parts as a real matrix, which every exporter takes.
        dft = np.fft.rfft(np.eye(stack), axis=0)
        self.register_table("analysis", np.concatenate([dft.real, dft.imag]))
        self.register_table("synthesis", np.linalg.pinv(self.table("analysis")))

    def build(self, n_channels: int) -> int:
        if (energies := self._noise_energies(n_channels)) is not None:
            padded = np.pad(energies, ((0, 0), (self.stack // 2,) * 2), mode="edge")
            stacks = np.lib.stride_tricks.sliding_window_view(padded, self.stack, axis=1)
            self.register_table("noise", np.abs(np.fft.rfft(stacks)).mean(1).T.reshape(-1, 1))
        return self.stack * n_channels

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        def along_stack(matrix: Tensor, matrices: Tensor) -> Tensor:
            return across_channels(matrix, matrices.flatten(2)).unflatten(2, values.shape[1:]).flatten(1, 2)

        matrices = frames_around(values, lengths, self.stack)
        # Squares of loud energies would overflow, so each matrix row is scaled to about 1 first.
        scale = matrices.detach().mean(1, keepdim=True).clamp_min(1e-30)
        real, imaginary = along_stack(self.analysis, matrices / scale).chunk(2, 1)
        row_scale = scale[:, 0].repeat(1, self.stack // 2 + 1, 1)
        relative = (real * real + imaginary * imaginary).clamp_min(1e-12).sqrt()
        if self.noise is None:
            noise = _quiet_mean(relative * row_scale, values, lengths, self.quantile)
        else:
            noise = self.noise.to(values.dtype)
        # Only what is removed goes back through the DFT. A round trip of the whole would round every frame in
        # proportion to the loudest of the stack, which may be 50 dB above it.
        removed = torch.minimum(self.alpha * noise, (1 - self.beta) * relative * row_scale)
        spectrum = torch.cat([real / relative * removed, imaginary / relative * removed], 1)
        restored = matrices.flatten(1, 2) - along_stack(self.synthesis, spectrum.unflatten(1, (-1, values.shape[1])))
        return torch.maximum(restored, self.beta * matrices.flatten(1, 2))
