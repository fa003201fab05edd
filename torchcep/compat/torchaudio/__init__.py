"""torchaudio's transforms, with its arguments, defaults, shapes and checkpoints. None of them imports torchaudio."""

from .masks import FrequencyMasking, TimeMasking
from .mel import LFCC, MFCC, MelSpectrogram
from .resampling import Resample, resample
from .spectra import AmplitudeToDB, InverseSpectrogram, MelScale, Spectrogram
from .swapping import replace_torchaudio

__all__ = [
    "LFCC", "MFCC", "AmplitudeToDB", "FrequencyMasking", "InverseSpectrogram", "MelScale", "MelSpectrogram", "Resample",
    "Spectrogram", "TimeMasking", "replace_torchaudio", "resample",
]  # fmt: skip
