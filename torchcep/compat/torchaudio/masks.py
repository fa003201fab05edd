"""The masks of SpecAugment, with torchaudio's random draws. As there, they mask in eval mode too."""

import torch
from torch import Tensor, nn

from ..._checks import number
from ..._docstrings import documented


class _Masking(nn.Module):
    """`axis` is 1 for the bands and 2 for the frames."""

    def __init__(self, mask_param: int, axis: int, iid_masks: bool, p: float) -> None:
        super().__init__()
        self.mask_param, self.axis, self.iid_masks, self.p = mask_param, axis, iid_masks, number("p", p, 0, 1)

    def forward(self, specgram: Tensor, mask_value: float | Tensor = 0.0) -> Tensor:
        if specgram.ndim < (least := 3 if self.iid_masks else 2):
            raise ValueError(
                f"With iid_masks={self.iid_masks}, specgram needs {least} dimensions, and has {specgram.ndim}."
            )
        size = specgram.shape[self.axis - 3]
        widest = self.mask_param if self.p == 1 else min(self.mask_param, int(size * self.p))
        if widest < 1:
            return specgram

        def uniform() -> Tensor:
            if not self.iid_masks:
                return torch.rand(1)[0]
            return torch.rand(specgram.shape[:-2], device=specgram.device, dtype=specgram.dtype)[..., None, None]

        width = widest * uniform()
        first, places = (uniform() * (size - width)).long(), torch.arange(size, device=specgram.device)
        places = places[:, None] if self.axis == 1 else places
        return torch.where((places >= first) & (places < first + width.long()), mask_value, specgram)


@documented
class FrequencyMasking(_Masking):
    """``torchaudio.transforms.FrequencyMasking``: sets a random run of bands to `mask_value`, which the call may give.

    Args:
        freq_mask_param: The run is shorter than this.
        iid_masks: Draws a run for each item and channel, and not one for all.

    Shape:
        ``(..., bands, frames)`` to the same.

    Example:
        >>> FrequencyMasking(10)(torch.ones(40, 100)).shape
        torch.Size([40, 100])
    """

    def __init__(self, freq_mask_param: int, iid_masks: bool = False) -> None:
        super().__init__(freq_mask_param, 1, iid_masks, 1.0)


@documented
class TimeMasking(_Masking):
    """``torchaudio.transforms.TimeMasking``: sets a random run of frames to `mask_value`, which the call may give.

    Args:
        time_mask_param: The run is shorter than this.
        iid_masks: Draws a run for each item and channel, and not one for all.
        p: It is also shorter than this share of the frames, from 0 to 1.

    Shape:
        ``(..., bands, frames)`` to the same.

    Example:
        >>> TimeMasking(10)(torch.ones(40, 100)).shape
        torch.Size([40, 100])
    """

    def __init__(self, time_mask_param: int, iid_masks: bool = False, p: float = 1.0) -> None:
        super().__init__(time_mask_param, 2, iid_masks, p)
