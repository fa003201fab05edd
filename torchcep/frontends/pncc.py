"""Power-normalised cepstral coefficients."""

from collections.abc import Mapping
from typing import Unpack, get_args

from .._checks import choice, whole_number
from ..core.banks import Bank, is_matrix
from ..core.options import Options, frequency_range, window_length
from ..ops.reference.band_shapes import erb_edge_below
from ..ops.runtime.sizes import next_power_of_two
from ..stages import DCT, NormalizePower, Root, SuppressNoise
from ..stages.pncc import MeanPower
from .frontend import FrontEnd

_LOWEST_CENTER = 200.0


class PNCC(FrontEnd):
    """Power-normalised cepstral coefficients (Kim and Stern, 2016), with the constants of the authors' program.

    The pre-emphasis runs over the signal, unless `conventions` or `remove_dc` says otherwise.

    Args:
        n_mels: The number of bands, from 1 to 2,048, unless `edges` or a matrix sets it.
        n_ceps: The number of cepstra, from c0 on. From 1 to `n_mels`.
        mean_power: What divides the power. ``"running"`` is the authors' running mean, which begins at the level of
            ordinary speech. ``"utterance"`` suits audio of unknown level, and cannot stream. ``"first_frame"`` begins
            the running mean, and the noise's envelopes, at the first frame: it is for models trained that way.
        filterbank: The authors' ``"digital_gammatone"``, or the analogue ``"gammatone"``; ``"mel"``, ``"htk_hz"`` or
            ``"slaney"`` triangles; ``"gabor"`` or ``"sinc"`` bands; a `BankDesign`; or a matrix.
        win_length: The samples in a frame, from 2 to `n_fft`. By default 25.6 ms.
        n_fft: The size of the FFT, in samples, up to 65,536. By default twice the first power of two that holds the
            window.
        f_min: The lower edge of the lowest filter, in Hz. By default that filter is centred on 200 Hz.
        preemphasis: The share of the sample before that is taken from each sample, from 0 to 1. By default 0.97.
        **options: Those of `FrontEnd`.

    Shape:
        ``(..., samples)`` to ``(..., n_ceps, frames)``. Each order of `deltas` adds as many features again.

    Example:
        >>> import torch
        >>> PNCC()(torch.zeros(16000)).shape
        torch.Size([13, 98])

    References:
        C. Kim and R. M. Stern, "Power-normalized cepstral coefficients (PNCC) for robust speech recognition", IEEE/ACM
        Transactions on Audio, Speech, and Language Processing 24(7), 2016.
    """

    def __init__(
        self,
        *,
        n_mels: int = 40,
        n_ceps: int = 13,
        mean_power: MeanPower = "running",
        filterbank: Bank = "digital_gammatone",
        **options: Unpack[Options],
    ) -> None:
        win_length = options["win_length"] = window_length(options, 25.6)
        if options.get("n_fft") is None:
            options["n_fft"] = 2 * next_power_of_two(win_length)
        if options.get("f_min") is None and options.get("edges") is None and not is_matrix(filterbank):
            options["f_min"] = erb_edge_below(
                _LOWEST_CENTER, whole_number("n_mels", n_mels), frequency_range(options, 0)[1]
            )
        conventions = options.get("conventions") or {}
        if isinstance(conventions, Mapping) and not options.get("remove_dc"):
            options["conventions"] = {"preemphasis_over": "signal", **conventions}
        choice("mean_power", mean_power, get_args(MeanPower))
        suppression = SuppressNoise(start_frame=0 if mean_power == "first_frame" else 2)
        stages = suppression, NormalizePower(mean=mean_power), Root(1 / 15), DCT(n_ceps)
        super().__init__(*stages, n_mels=n_mels, filterbank=filterbank, **options)
