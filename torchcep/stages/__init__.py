"""Stages: the layers of a front-end. Each also works alone on ``(..., channels, frames)``."""

from .base import Stage
from .cepstral_time import MatrixDCT
from .cepstrum import DCT, FrequencyFilter, Lifter, Project, StatisticalLifter
from .compose import Append, Branches, Chain, Select
from .compression import Decibels, Log, Root
from .degrade import Degrade
from .dynamic_range import LimitRange, Rescale
from .gabor import RectifiedGabor
from .gaussianization import Gaussianize, StoredGaussianize
from .kinds import LinearStage, RecursiveStage
from .normalization import FixedNormalize, Normalize, NormalizeGain, StoredNormalize
from .pcen import NormalizeEnergy
from .pncc import NormalizePower, SuppressNoise
from .spec_augment import SpecAugment
from .stacking import Stack
from .subtraction import ModulationSubtraction, SpectralSubtraction
from .temporal import Deltas, Difference, TemporalDCT

__all__ = [
    "DCT", "Append", "Branches", "Chain", "Decibels", "Degrade", "Deltas", "Difference", "FixedNormalize",
    "FrequencyFilter", "Gaussianize", "Lifter", "LimitRange", "LinearStage", "Log", "MatrixDCT",
    "ModulationSubtraction", "Normalize", "NormalizeEnergy", "NormalizeGain", "NormalizePower", "Project",
    "RectifiedGabor", "RecursiveStage", "Rescale", "Root", "Select", "SpecAugment", "SpectralSubtraction", "Stack",
    "Stage", "StatisticalLifter", "StoredGaussianize", "StoredNormalize", "SuppressNoise", "TemporalDCT",
]  # fmt: skip
