"""The spectrum's own bins."""

from typing import Any, Unpack

from ..core.options import Analysis, Options
from ..stages.base import Stage
from ..stages.degrade import degrade_stage
from ..stages.filterbanks import Bins
from .frontend import FrontEnd

_OF_FILTERS = ("n_mels", "filterbank", "f_min", "f_max", "edges", "learn_edges")


class Spectrogram(FrontEnd):
    """The magnitudes of each frame's FFT, raised to `power`, with no filterbank; and then `stages`.

    Its framing has the defaults of every front-end. For torch's, pass ``window="periodic_hann"``, ``center=True`` and
    ``preemphasis=0``. `stft` gives complex values.

    Args:
        *stages: What follows, such as ``Log()``.
        **options: Those of `Options`, but for `f_min`, `f_max`, `edges`, `learn_edges` and `degrade`.

    Shape:
        ``(..., samples)`` to ``(..., n_fft // 2 + 1, frames)``, unless the stages change that.

    Example:
        >>> import torch
        >>> Spectrogram(win_length=1024, hop_length=256)(torch.zeros(16000)).shape
        torch.Size([513, 59])
    """

    def __init__(self, *stages: Stage, **options: Unpack[Options]) -> None:
        if given := [name for name in _OF_FILTERS if options.get(name) is not None and options.get(name) is not False]:
            raise ValueError(f"A Spectrogram has no filters, so {given[0]} cannot apply. Use FrontEnd or Fbank.")
        super().__init__(*stages, **options)

    @staticmethod
    def _make_filterbank(bank: Any, n_mels: int, options: Options, analysis: Analysis) -> Any:
        return Bins(analysis.settings.n_bins)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "degrade" and degrade_stage(value) is not None:
            raise ValueError("degrade simulates conditions on band energies, and a Spectrogram has no bands.")
        super().__setattr__(name, value)

    def arguments(self) -> dict[str, Any]:
        return {name: value for name, value in super().arguments().items() if name != "filterbank"}
