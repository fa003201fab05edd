"""Power-normalised cepstral coefficients."""

from typing import Unpack

from .._checks import whole_number
from ..core.options import Options, frequency_range, next_power_of_two, window_length
from ..stages import DCT, NormalizePower, Root, SuppressNoise
from ..stages.band_shapes import erb_edge_below
from .frontend import FrontEnd

_LOWEST_CENTER = 200.0


class PNCC(FrontEnd):
    """Power-normalised cepstral coefficients (Kim and Stern), on gammatone filters.

    The window is 25.6 ms, the FFT twice the next power of two, and the lowest filter is centred on 200 Hz.

    Example:
        >>> import torch
        >>> PNCC()(torch.zeros(16000)).shape
        torch.Size([13, 98])
    """

    def __init__(self, *, n_mels: int = 40, n_ceps: int = 13, **options: Unpack[Options]) -> None:
        win_length = options["win_length"] = window_length(options, 25.6)
        if options.get("n_fft") is None:
            options["n_fft"] = 2 * next_power_of_two(win_length)
        if options.get("f_min") is None and options.get("edges") is None:
            options["f_min"] = erb_edge_below(
                _LOWEST_CENTER, whole_number("n_mels", n_mels), frequency_range(options, 0)[1]
            )
        stages = SuppressNoise(), NormalizePower(), Root(1 / 15), DCT(n_ceps)
        super().__init__(*stages, n_mels=n_mels, filterbank="gammatone", **options)
