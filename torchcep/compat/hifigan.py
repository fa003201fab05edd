"""The log-mel features of the vocoders HiFi-GAN, BigVGAN and VITS."""

from typing import Unpack

from ._layer import CompatLayer, Extras, LayerOptions, analysis_with, fft_bins

__all__ = ["LogMel"]


class LogMel(CompatLayer):
    """The natural log of Slaney's mel magnitudes, from 1e-5 up. n samples give ``n // hop_length`` frames.

    Args:
        sample_rate: In Hz.
        n_fft: In samples, as are the next two.
        win_length: Of the periodic Hann window.
        hop_length: The step between frames, and the vocoder's upsampling factor.
        n_mels: The number of bands.
        f_min: In Hz.
        f_max: In Hz, or None for the Nyquist frequency. HiFi-GAN's published models have 8000.
        epsilon: Added under each magnitude's root. VITS has 1e-6.
        **options: Those of `LayerOptions`.

    Shape:
        ``(..., samples)`` to ``(..., n_mels, frames)``.

    Example:
        >>> import torch
        >>> LogMel(f_max=8000)(torch.zeros(8192)).shape
        torch.Size([80, 32])
    """

    def __init__(
        self,
        *,
        sample_rate: int = 22050,
        n_fft: int = 1024,
        win_length: int = 1024,
        hop_length: int = 256,
        n_mels: int = 80,
        f_min: float = 0.0,
        f_max: float | None = None,
        epsilon: float = 1e-9,
        **options: Unpack[LayerOptions],
    ) -> None:
        extras = Extras.of(self, options)
        analysis = analysis_with(
            sample_rate=sample_rate,
            win_length=win_length,
            hop_length=hop_length,
            n_fft=n_fft,
            window="periodic_hann",
            power=1.0,
            conventions={"framing": "same", "spectrum_epsilon": epsilon},
        )
        bank = extras.bank("slaney", n_mels, f_min, sample_rate / 2 if f_max is None else f_max, fft_bins(analysis))
        super().__init__(analysis, bank, [extras.log(1e-5)], extras)
