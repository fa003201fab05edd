"""The arguments of Kaldi's features, with their defaults."""

from dataclasses import dataclass
from typing import Literal

import torch

from .._docstrings import documented


@documented
@dataclass(frozen=True)
class KaldiOptions:
    """In the order of torchaudio's positional arguments.

    Args:
        blackman_coeff: The constant of the Blackman window.
        cepstral_lifter: The length of the sinusoidal lifter, or 0 for none.
        channel: The row of `waveform` to take, from 0; -1 takes the first.
        dither: The standard deviation of noise that is added after `scale`, from 0 up.
        energy_floor: The frame's energy is raised to it, from 0 up.
        frame_length: In milliseconds.
        frame_shift: In milliseconds.
        high_freq: The highest edge, in Hz. From 0 down, it counts from half the sample rate.
        htk_compat: Puts the energy or c0 last, and scales c0 as HTK does.
        low_freq: The lowest edge, in Hz.
        num_ceps: The number of terms, from 1 to `num_mel_bins`.
        min_duration: In seconds. Shorter audio gives an empty tensor.
        num_mel_bins: The number of bands, from 1 to 2,048.
        preemphasis_coefficient: From 0 to 1.
        raw_energy: Takes the energy before the pre-emphasis and the window.
        remove_dc_offset: Subtracts each frame's mean.
        round_to_power_of_two: Pads each frame to a power of two for the FFT.
        sample_frequency: In Hz.
        snip_edges: Takes whole windows only. False mirrors each item at its ends.
        subtract_mean: Subtracts each feature's mean over the item.
        use_energy: Adds the frame's log energy; in MFCCs it replaces c0.
        use_log_fbank: Takes the log of the band energies.
        use_power: Sums powers. False sums magnitudes.
        vtln_high: The upper knee of the warp, in Hz. Below 0, it counts from half the sample rate.
        vtln_low: The lower knee of the warp, in Hz.
        vtln_warp: Divides the frequencies between the knees. Above 0.
        window_type: ``"hamming"``, ``"hanning"``, ``"povey"``, ``"rectangular"`` or ``"blackman"``.
        scale: Multiplies the samples, with int16 counted from -1 to 1: 32768 gives the 16-bit values that Kaldi's
            programs read. By default all samples are taken at their values, as torchaudio and Kaldi take them.
        output_dtype: The features' type, whatever the input's.
        time_major: Gives ``(..., frames, n_features)``.
    """

    blackman_coeff: float = 0.42
    cepstral_lifter: float = 22.0
    channel: int = -1
    dither: float = 0.0
    energy_floor: float = 1.0
    frame_length: float = 25.0
    frame_shift: float = 10.0
    high_freq: float = 0.0
    htk_compat: bool = False
    low_freq: float = 20.0
    num_ceps: int = 13
    min_duration: float = 0.0
    num_mel_bins: int = 23
    preemphasis_coefficient: float = 0.97
    raw_energy: bool = True
    remove_dc_offset: bool = True
    round_to_power_of_two: bool = True
    sample_frequency: float = 16000.0
    snip_edges: bool = True
    subtract_mean: bool = False
    use_energy: bool = False
    use_log_fbank: bool = True
    use_power: bool = True
    vtln_high: float = -500.0
    vtln_low: float = 100.0
    vtln_warp: float = 1.0
    window_type: Literal["hamming", "hanning", "povey", "rectangular", "blackman"] = "povey"
    scale: float | None = None
    output_dtype: torch.dtype | str | None = None
    time_major: bool = False
