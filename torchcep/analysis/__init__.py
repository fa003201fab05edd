"""Filterbank design, class separability, and compensation of Gaussian models for noise."""

from .compensation import cepstral_transform, combine_models, wiener_offsets
from .entropic import design_entropic_filterbank
from .plots import plot_learned, plot_separability
from .separability import average_distances, bhattacharyya_distances, compare_separability, three_part_gaussians
from .suppression import predict_noise_suppression

__all__ = [
    "average_distances", "bhattacharyya_distances", "cepstral_transform", "combine_models", "compare_separability",
    "design_entropic_filterbank", "plot_learned", "plot_separability", "predict_noise_suppression",
    "three_part_gaussians", "wiener_offsets",
]  # fmt: skip
