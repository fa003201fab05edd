"""Losses between waveforms, on our front-ends."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ._checks import MAX_FFT, number, whole_number
from ._docstrings import documented
from .frontends import Fbank, FrontEnd, Spectrogram
from .modules.casting import HALF_TYPES
from .ops.dispatch.operations import run
from .ops.specs.signals import SpectralDistances

_WINDOWS = (32, 64, 128, 256, 512, 1024, 2048)
_BANDS = (5, 10, 20, 40, 80, 160, 320)


@documented
class MelLoss(nn.Module):
    """The multi-scale mel loss of DAC (Kumar and others, 2023) and BigVGAN 2.

    At each scale it is the mean absolute difference of ``log10 max(E, floor)``, where E sums the magnitudes of a
    centred STFT under Slaney's filters. The window is a periodic Hann, and the hop a quarter of it. The scales are
    summed.

    Args:
        sample_rate: In Hz.
        win_lengths: Each scale's window and FFT, in samples.
        n_mels: Each scale's number of bands.
        f_min: In Hz.
        f_max: In Hz, or None for the Nyquist frequency.
        floor: Magnitudes are raised to it before the log.
        mag_weight: Adds so many times the mean absolute difference of E itself, at each scale, as DAC can.

    Shape:
        Two waveforms of ``(..., samples)`` to a scalar.

    Example:
        >>> target = torch.randn(2, 1, 8000)
        >>> round(MelLoss(24000)(10 * target, target).item(), 3)
        7.0

    References:
        R. Kumar, P. Seetharaman, A. Luebs, I. Kumar and K. Kumar, "High-fidelity audio compression with improved
        RVQGAN", NeurIPS, 2023.
    """

    mag_weight = 0.0

    def __init__(
        self,
        sample_rate: int,
        *,
        win_lengths: Sequence[int] = _WINDOWS,
        n_mels: Sequence[int] = _BANDS,
        f_min: float = 0.0,
        f_max: float | None = None,
        floor: float = 1e-5,
        mag_weight: float = 0.0,
    ) -> None:
        super().__init__()
        if not win_lengths or len(win_lengths) != len(n_mels):
            raise ValueError(
                f"There are {len(win_lengths)} win_lengths and {len(n_mels)} n_mels. Give one of each a scale."
            )
        bank = {"spacing": "slaney", "shape": "hertz_triangle", "equal_area": True, "allow_empty": True}
        shared: dict[str, Any] = {
            "sample_rate": sample_rate,
            "f_min": f_min,
            "f_max": f_max,
            "floor": floor,
            "filterbank": bank,
        }
        shared |= {"window": "periodic_hann", "center": True, "preemphasis": 0.0, "power": 1.0}
        self.scales, self.floor, self.mag_weight = nn.ModuleList(), floor, number("mag_weight", mag_weight)
        # With no linear term, the kernel takes the log too.
        kind = FrontEnd if mag_weight else Fbank
        with warnings.catch_warnings():
            # The published settings have a few empty filters at some rates. They add nothing to the sum.
            warnings.filterwarnings("ignore", ".*filters are empty")
            for size, bands in zip(win_lengths, n_mels, strict=True):
                hop = whole_number("Each of win_lengths", size, 4, MAX_FFT) // 4
                self.scales.append(kind(n_mels=bands, win_length=size, n_fft=size, hop_length=hop, **shared))

    def forward(self, estimate: Tensor, target: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """The loss, as a scalar in float32 or wider. Gradients reach both waveforms.

        Args:
            estimate: ``(..., samples)``.
            target: Of the same shape.
            lengths: Each item's samples in a padded batch. The means are then over the items' own frames.
        """
        estimate, target = _checked_pair(estimate, target)
        total: Any = 0
        for scale in self.scales:
            ours, theirs, linear = scale(estimate, lengths), scale(target, lengths), 0.0
            count = _own_values(scale, ours, lengths)
            if not isinstance(scale, Fbank):
                linear = self.mag_weight * _summed_difference(ours, theirs)
                ours, theirs = ours.clamp_min(self.floor).log(), theirs.clamp_min(self.floor).log()
            total = total + (_summed_difference(ours, theirs) / math.log(10) + linear) / count
        return total


@documented
class STFTLoss(nn.Module):
    """The multi-resolution STFT loss of Parallel WaveGAN, with the numbers of auraloss 0.4.

    With x and y the magnitudes of the estimate and the target, each resolution has the spectral convergence
    ``||x - y|| / ||y||`` over the whole batch, plus the mean of ``|log x - log y|``. The resolutions are averaged.
    Frames are centred, and the window is a periodic Hann.

    Args:
        n_ffts: Each resolution's size of FFT. By default auraloss's: 1024, 2048 and 512.
        hop_lengths: Each one's hop, in samples. By default 120, 240 and 50; or with `n_ffts`, a quarter of each window.
        win_lengths: Each one's window, in samples. By default 600, 1200 and 240; or with `n_ffts`, those sizes.
        convergence_weight: That of the spectral convergence.
        log_weight: That of the logs' difference.
        floor: Squared magnitudes are raised to it.

    Shape:
        Two waveforms of ``(..., samples)`` to a scalar.

    Example:
        >>> target = torch.randn(2, 1, 8000)
        >>> round(STFTLoss()(2 * target, target).item() - math.log(2), 3)
        1.0

    References:
        R. Yamamoto, E. Song and J.-M. Kim, "Parallel WaveGAN: a fast waveform generation model based on generative
        adversarial networks with multi-resolution spectrogram", ICASSP, 2020.
    """

    def __init__(
        self,
        n_ffts: Sequence[int] | None = None,
        hop_lengths: Sequence[int] | None = None,
        win_lengths: Sequence[int] | None = None,
        *,
        convergence_weight: float = 1.0,
        log_weight: float = 1.0,
        floor: float = 1e-8,
    ) -> None:
        super().__init__()
        if n_ffts is None:
            n_ffts, hop_lengths, win_lengths = (
                (1024, 2048, 512),
                hop_lengths or (120, 240, 50),
                win_lengths or (600, 1200, 240),
            )
        win_lengths = win_lengths or n_ffts
        hop_lengths = hop_lengths or [whole_number("Each window", size, 4, MAX_FFT) // 4 for size in win_lengths]
        if not 0 < len(n_ffts) == len(hop_lengths) == len(win_lengths):
            raise ValueError(
                f"There are {len(n_ffts)} n_ffts, {len(hop_lengths)} hop_lengths and {len(win_lengths)} win_lengths. "
                "Give one of each a resolution."
            )
        self.convergence_weight = number("convergence_weight", convergence_weight)
        self.log_weight, self.floor = number("log_weight", log_weight), number("floor", floor, 1e-30, 1e30)
        shared: dict[str, Any] = {"window": "periodic_hann", "center": True, "preemphasis": 0.0, "time_major": True}
        self.scales = nn.ModuleList(
            Spectrogram(n_fft=n_fft, hop_length=hop_length, win_length=win_length, **shared)
            for n_fft, hop_length, win_length in zip(n_ffts, hop_lengths, win_lengths, strict=True)
        )

    def forward(self, estimate: Tensor, target: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """The loss, as a scalar in float32 or wider. Gradients reach both waveforms.

        Args:
            estimate: ``(..., samples)``.
            target: Of the same shape.
            lengths: Each item's samples in a padded batch. Only the items' own frames then count.
        """
        estimate, target = _checked_pair(estimate, target)
        total: Any = 0
        for scale in self.scales:
            ours, theirs = scale(estimate, lengths), scale(target, lengths)
            errors, energy, logs = run(SpectralDistances(self.floor), ours, theirs.to(ours.dtype))[0].unbind()
            count = _own_values(scale, ours, lengths)
            # The padding is at the floor in both, so only the energy has counted it.
            energy = (energy - self.floor * (ours.numel() - count)).clamp_min(self.floor * count)
            # At no error the root's slope is infinite.
            convergence = torch.where(errors == 0, 0, torch.where(errors == 0, 1, errors / energy).sqrt())
            total = total + self.convergence_weight * convergence + self.log_weight * logs / count
        return total / len(self.scales)


def _checked_pair(estimate: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    if not isinstance(estimate, Tensor) or not isinstance(target, Tensor):
        raise TypeError(
            f"estimate and target must be tensors, not {type(estimate).__name__} and {type(target).__name__}."
        )
    if estimate.shape != target.shape:
        raise ValueError(
            f"estimate has shape {tuple(estimate.shape)} and target {tuple(target.shape)}. Cut them to one length."
        )
    # A module that was cast to half would round the features of half audio.
    estimate, target = (each.float() if each.dtype in HALF_TYPES else each for each in (estimate, target))
    return estimate, target


def _summed_difference(ours: Tensor, theirs: Tensor) -> Any:
    return nn.functional.l1_loss(ours, theirs, reduction="sum")


def _own_values(scale: Any, features: Tensor, lengths: Any) -> Any:
    """How many of the features are not padding; at least 1."""
    if lengths is None:
        return max(features.numel(), 1)
    frames = torch.as_tensor(scale.output_lengths(lengths))
    rows = features.shape[:-2].numel() * scale.n_features // max(frames.numel(), 1)
    return (rows * frames.sum()).clamp_min(1).to(features.device, non_blocking=True)
