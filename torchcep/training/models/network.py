"""The neural acoustic model: residual convolutions over time, for classification or CTC."""

import torch
from torch import Tensor, nn

from ...ops.reference.sequences import frame_numbers
from ...ops.reference.stacking import strided_count
from ...ops.runtime.modes import is_recording_for_elsewhere
from ...stages import SpecAugment
from ..config import Augment, Model

# The first layer joins about so many frames, where the gated blocks have wider kernels.
_FIRST_WIDTH = 5


def _layer(inputs: int, settings: Model, stride: int, dilation: int) -> nn.Module:
    width = (settings.kernel if settings.block == "plain" else max(_FIRST_WIDTH, stride)) | 1
    return nn.Sequential(
        nn.Conv1d(inputs, settings.channels, width, stride, dilation * (width // 2), dilation, bias=False),
        nn.BatchNorm1d(settings.channels),
        nn.ReLU(),
        nn.Dropout1d(settings.dropout),
    )


class _GatedBlock(nn.Module):
    """Filters each channel over time, and mixes the channels through a gate. It is fastest on time-major memory."""

    def __init__(self, settings: Model) -> None:
        super().__init__()
        channels, width, hidden = settings.channels, settings.kernel | 1, 3 * settings.channels // 2
        # On a CPU, only the 2-D convolution has a kernel for that order.
        self.over_time = nn.Conv2d(channels, channels, (1, width), padding=(0, width // 2), groups=channels)
        self.norm, self.dropout = nn.LayerNorm(channels), nn.Dropout(settings.dropout)
        self.widen, self.narrow = nn.Linear(channels, 2 * hidden), nn.Linear(hidden, channels)

    def forward(self, hidden: Tensor) -> Tensor:
        gates, values = self.widen(self.norm(self.over_time(hidden[:, :, None])[:, :, 0].transpose(1, 2))).chunk(2, -1)
        # SiLU is slow on a strided half.
        return self.dropout(self.narrow(nn.functional.silu(gates.contiguous()) * values)).transpose(1, 2)


def _mask(values: Tensor, lengths: Tensor) -> Tensor:
    """Zeroing the padding after each layer keeps a clip's result from depending on its batch."""
    return (frame_numbers(values) < lengths[:, None, None]).to(values.dtype)


class Network(nn.Module):
    """Scores the classes of a clip, or with `ctc` the units of each frame, where the blank is the last."""

    def __init__(self, n_features: int, n_units: int, ctc: bool, settings: Model, augment: Augment) -> None:
        super().__init__()
        self.ctc, self.blank, self.subsampling = ctc, n_units, settings.subsampling
        # Standardising the input puts front-ends of any scale on an equal footing. Saved models have this spelling.
        self.standardise = nn.BatchNorm1d(n_features, eps=1e-8, affine=False)
        self.spec_augment = SpecAugment(
            time_masks=augment.time_masks,
            time_width=augment.time_mask_width,
            feature_masks=augment.feature_masks,
            feature_width=augment.feature_mask_width,
        )
        self.first = _layer(n_features, settings, settings.subsampling, 1)
        is_gated = settings.block == "gated"
        self.blocks = nn.ModuleList(
            _GatedBlock(settings) if is_gated else _layer(settings.channels, settings, 1, 2 ** (n % 3))
            for n in range(settings.layers - 1)
        )
        self.last_norm = nn.LayerNorm(settings.channels) if is_gated else None
        self.output = nn.Linear(settings.channels * (1 if ctc else 2), n_units + ctc)

    def hidden_matrices(self) -> list[Tensor]:
        """The weights that mix channels, but for the output's."""
        layers = (*self.first.modules(), *self.blocks.modules())
        return [layer.weight for layer in layers if isinstance(layer, nn.Linear | nn.Conv1d)]

    def forward(self, features: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """Log probabilities, ``(batch, classes)`` or ``(batch, steps, units + 1)``, and each item's steps."""
        # Batch normalisation needs two values, even from a clip shorter than a window. A graph cannot ask if it is.
        least = 2 * self.subsampling
        missing = least if is_recording_for_elsewhere() else max(least - features.shape[-1], 0)
        features = nn.functional.pad(features, (0, missing))
        hidden = self.standardise(features) * _mask(features, frames)
        steps = strided_count(frames, self.subsampling)
        hidden = self.first(self.spec_augment.transform(hidden, frames))
        hidden = hidden * (mask := _mask(hidden, steps))
        if self.last_norm is not None:
            # Gated blocks want time-major memory.
            hidden = hidden.transpose(1, 2).contiguous().transpose(1, 2)
        for block in self.blocks:
            hidden = torch.addcmul(hidden, block(hidden), mask)
        if self.last_norm is not None:
            # A classifier's maximum over time relies on values that are no lower than the padding.
            hidden = self.last_norm(hidden.transpose(1, 2)).transpose(1, 2)
            hidden = hidden if self.ctc else hidden.relu() * mask
        if self.ctc:
            summary = hidden.transpose(1, 2)
        else:
            summary = torch.cat([hidden.sum(-1) / steps.clamp_min(1)[:, None], hidden.amax(-1)], 1)
        return self.output(summary).float().log_softmax(-1), steps

    def loss(self, features: Tensor, frames: Tensor, targets: list[list[int]]) -> Tensor:
        scores, steps = self(features, frames)
        units = torch.tensor([unit for target in targets for unit in target], dtype=torch.int64, device=scores.device)
        if not self.ctc:
            return nn.functional.cross_entropy(scores, units, label_smoothing=0.1)
        # CTC reads its lengths on the host.
        sizes = torch.tensor([len(target) for target in targets], device="cpu")
        return nn.functional.ctc_loss(scores.transpose(0, 1), units, steps, sizes, self.blank, zero_infinity=True)
