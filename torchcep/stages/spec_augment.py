"""Random masks over time and over channels."""

from collections.abc import Iterable
from typing import Literal

import torch
from torch import Tensor

from .._checks import MAX_WINDOW_FRAMES, choice, number, whole_number
from ..ops.reference.sequences import frame_counts, local_mean
from .base import Stage
from .compose import Chain
from .kinds import TrainingStage

_MOST_MASKS = 100


class SpecAugment(TrainingStage):
    """In training mode, hides random stretches of frames and of channels (Park and others, 2019).

    Each item gets masks of its own, which lie inside its own length. A mask's width is any whole number from 0 to its
    limit. In ``eval()`` it does nothing.

    Args:
        time_masks: How many stretches of frames to hide, from 0 to 100.
        time_width: The most frames in each, from 0 to 100,000.
        time_share: The most that each may cover of the item's frames, from 0 to 1.
        feature_masks: How many stretches of channels to hide, from 0 to 100.
        feature_width: The most channels in each, from 0 to 2,048.
        feature_share: The most that each may cover of the channels, from 0 to 1.
        fill: What stands in a mask: a number, which suits normalised features; or ``"mean"``, for each channel's mean
            over the item.
        generator: A ``torch.Generator`` of its own, in place of torch's. It is not saved.
        tie_channels: Gives the channels of ``(batch, channels, samples)`` the same masks.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> masked = SpecAugment(time_masks=1, feature_masks=0)(torch.ones(8, 40, 100))
        >>> int((masked == 0).all(1).sum(1).max()) <= 10
        True

    References:
        D. S. Park, W. Chan, Y. Zhang, C.-C. Chiu, B. Zoph, E. D. Cubuk and Q. V. Le, "SpecAugment: a simple data
        augmentation method for automatic speech recognition", Interspeech, 2019.
    """

    def __init__(
        self,
        *,
        time_masks: int = 2,
        time_width: int = 10,
        time_share: float = 0.2,
        feature_masks: int = 1,
        feature_width: int = 5,
        feature_share: float = 0.5,
        fill: float | Literal["mean"] = 0.0,
        generator: torch.Generator | None = None,
        tie_channels: bool = False,
    ) -> None:
        super().__init__(generator, tie_channels)
        self.time_masks = whole_number("time_masks", time_masks, 0, _MOST_MASKS)
        self.time_width = whole_number("time_width", time_width, 0, MAX_WINDOW_FRAMES)
        self.time_share = number("time_share", time_share, 0, 1)
        self.feature_masks = whole_number("feature_masks", feature_masks, 0, _MOST_MASKS)
        self.feature_width = whole_number("feature_width", feature_width, 0)
        self.feature_share = number("feature_share", feature_share, 0, 1)
        self.fill = choice("fill", fill, ["mean"]) if isinstance(fill, str) else number("fill", fill, -1e30, 1e30)

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        if not (self.training and (self.time_masks or self.feature_masks)):
            return values
        batch, n_channels, n_frames = values.shape
        frames, tied = frame_counts(values, lengths).expand(batch, 1, 1), self._tied_items(batch)
        if (unpadded := self._last_call.announced.unpadded_frames) is not None:
            frames, self._last_call.announced.unpadded_frames = torch.minimum(frames, unpadded[:, None, None]), None

        def draws(n_masks: int) -> Tensor:
            own = self._random(torch.rand, (2, batch // tied, n_masks, 1), torch.float32, values.device)
            return own if tied == 1 else own.repeat_interleave(tied, 1)

        channels = torch.full_like(frames, n_channels)
        in_time = _hidden(n_frames, frames, draws(self.time_masks), self.time_width, self.time_share)
        across = _hidden(n_channels, channels, draws(self.feature_masks), self.feature_width, self.feature_share)
        lengths = lengths if unpadded is None else frames.flatten()
        fill = local_mean(values, lengths, None) if isinstance(self.fill, str) else self.fill
        return torch.where(in_time | across.mT, fill, values)


def _hidden(size: int, counts: Tensor, draws: Tensor, width: int, share: float) -> Tensor:
    """``(batch, 1, size)``: the places that some mask covers. All lie within each item's first `counts`."""
    widest = (counts * round(share * 10_000) // 10_000).clamp_max(width)
    widths = (draws[0] * (widest + 1)).long()
    starts = (draws[1] * (counts - widths + 1)).long()
    places = torch.arange(size, device=counts.device)
    return ((places >= starts) & (places < starts + widths)).any(1, keepdim=True)


def announce_padding(stages: Iterable[Stage], unpadded_frames: Tensor) -> None:
    """Keeps masks within each item's own frames, though the other stages take its padding for audio."""
    for stage in stages:
        if isinstance(stage, Chain):
            announce_padding(stage, unpadded_frames)
        else:
            for module in stage.modules():
                if isinstance(module, SpecAugment) and module.training and (module.time_masks or module.feature_masks):
                    module._last_call.announced.unpadded_frames = unpadded_frames
        unpadded_frames = stage.output_lengths(unpadded_frames)
