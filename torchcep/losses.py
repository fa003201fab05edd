"""Losses between waveforms, on our front-ends."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ._checks import MAX_FFT, whole_number
from ._docstrings import documented
from .frontends import Fbank
from .modules.casting import HALF_TYPES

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
        floor: Magnitudes are raised to it.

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

    def __init__(
        self,
        sample_rate: int,
        *,
        win_lengths: Sequence[int] = _WINDOWS,
        n_mels: Sequence[int] = _BANDS,
        f_min: float = 0.0,
        f_max: float | None = None,
        floor: float = 1e-5,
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
        self.scales = nn.ModuleList()
        with warnings.catch_warnings():
            # The published settings have a few empty filters at some rates. They add nothing to the sum.
            warnings.filterwarnings("ignore", ".*filters are empty")
            for size, bands in zip(win_lengths, n_mels, strict=True):
                hop = whole_number("Each of win_lengths", size, 4, MAX_FFT) // 4
                self.scales.append(Fbank(n_mels=bands, win_length=size, n_fft=size, hop_length=hop, **shared))

    def forward(self, estimate: Tensor, target: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """The loss, as a scalar in float32 or wider. Gradients reach both waveforms.

        Args:
            estimate: ``(..., samples)``.
            target: Of the same shape.
            lengths: Each item's samples in a padded batch. The means are then over the items' own frames.
        """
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
        means = [_mean_difference(scale, estimate, target, lengths) for scale in self.scales]
        return torch.stack(means).sum() / math.log(10)


def _mean_difference(scale: Any, estimate: Tensor, target: Tensor, lengths: Any) -> Tensor:
    features = scale(estimate, lengths)
    total = nn.functional.l1_loss(features, scale(target, lengths), reduction="sum")
    if lengths is None:
        return total / max(features.numel(), 1)
    frames = torch.as_tensor(scale.output_lengths(lengths))
    rows = features.shape[:-1].numel() // max(frames.numel(), 1)
    return total / (rows * frames.sum()).clamp_min(1)
