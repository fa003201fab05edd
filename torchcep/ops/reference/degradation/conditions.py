"""Puts band powers into given conditions. The function in plain PyTorch is the definition; it draws nothing."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...runtime.products import product
from ..recursions import smooth
from ..sequences import frame_counts, mask_padding

# Of a density whose mean is about 1. The C++ has the same constant.
LEAST_DENSITY = 1e-12


class Conditions(NamedTuple):
    """The work is on spectral densities, with a mean of about 1. The C++ reads the fields in order.

    A track is ``(bands, frames + frames_apart * (batch - 1))``, and item i reads it from ``i * frames_apart`` on.
    Drawing a random number for every value would cost more than all the rest.
    """

    frames_apart: int
    frames_per_knot: int
    # A band's density is a weighted sum of two bands' powers. All four are (batch, bands).
    band_below: Tensor
    band_above: Tensor
    weight_below: Tensor
    weight_above: Tensor
    # The room's tail is a running mean of the earlier frames at this rate, times the strength. Both are (batch, bands).
    tail_rate: Tensor
    tail_strength: Tensor
    # (batch, bands): how much of the ripple the speech takes on, from 0 to 1; and the channel's gain.
    ripple_depth: Tensor
    gain: Tensor
    # (batch, bands, knots): the noise's mean density at every `frames_per_knot`-th frame, at any scale.
    noise_knots: Tensor
    # (batch,): the babble's share of the noise, and the noise's power over that of the speech.
    babble_share: Tensor
    noise_ratio: Tensor
    # After the noise: the share of each band that passes, and what it then gets of the frame's mean density.
    passed: Tensor
    leakage: Tensor
    # (batch, bands): from a density back to the band's power.
    output_scale: Tensor
    # (bands,): each band's share of the spectrum; and the same with the pre-emphasis, which is what leaks.
    band_shares: Tensor
    leaking_shares: Tensor
    # Tracks: factors of mean 1 for speech and for noise; twice the cosine between the two; and the babble's density.
    ripple: Tensor
    fluctuation: Tensor
    agreement: Tensor
    babble: Tensor
    # A track of one row: factors of mean 1 for the leakage.
    flicker: Tensor


def count_knots(frames: int, frames_per_knot: int) -> int:
    return (frames - 1) // frames_per_knot + 2


def mean_over_item(values: Tensor, lengths: Tensor | None, band_weights: Tensor) -> Tensor:
    """The weighted sum over the bands, averaged over each item's frames, as ``(batch, 1, 1)``."""
    total = mask_padding(_over_bands(values, band_weights), lengths).sum(2, keepdim=True)
    return total / frame_counts(values, lengths)


def _over_bands(values: Tensor, band_weights: Tensor) -> Tensor:
    return product(band_weights.expand(values.shape[0], 1, -1), values)


def degraded(powers: Tensor, lengths: Tensor | None, conditions: Conditions) -> Tensor:
    """``(batch, bands, frames)`` to the same. What lies past an item's end has no effect, and comes out as 0."""

    def read(track: Tensor) -> Tensor:
        return track.unfold(1, powers.shape[2], conditions.frames_apart).transpose(0, 1)

    speech, gain = _warped(powers, conditions), conditions.gain[..., None]
    speech = (speech + _tail(speech, conditions)) * torch.addcmul(
        gain, gain * conditions.ripple_depth[..., None], read(conditions.ripple - 1)
    )

    def scaled(density: Tensor, level: Tensor) -> Tensor:
        return density * (level / mean_over_item(density, lengths, conditions.band_shares).clamp_min(LEAST_DENSITY))

    level = mean_over_item(speech, lengths, conditions.band_shares) * conditions.noise_ratio[:, None, None]
    babble_level = level * conditions.babble_share[:, None, None]
    noise = scaled(_between_knots(powers, conditions) * read(conditions.fluctuation), level - babble_level)
    noise = noise + scaled(read(conditions.babble), babble_level)
    # Waves add, not powers, so the sum has a term of either sign.
    product = speech * noise
    counts = product > LEAST_DENSITY**2
    cross = torch.where(counts, product, 1).sqrt() * counts
    mixed = torch.addcmul(speech + noise, cross, read(conditions.agreement)) * conditions.passed[..., None]
    leaking = _over_bands(mixed, conditions.leaking_shares) * read(conditions.flicker)
    return mask_padding(
        torch.addcmul(mixed, conditions.leakage[..., None], leaking) * conditions.output_scale[..., None], lengths
    )


def _warped(powers: Tensor, conditions: Conditions) -> Tensor:
    batch, n_bands, _ = powers.shape
    first_rows = n_bands * torch.arange(batch, device=powers.device)[:, None]
    below, above = (
        powers.flatten(0, 1).index_select(0, (first_rows + bands).flatten()).view(powers.shape)
        for bands in (conditions.band_below, conditions.band_above)
    )
    return torch.addcmul(below * conditions.weight_below[..., None], above, conditions.weight_above[..., None])


def _tail(density: Tensor, conditions: Conditions) -> Tensor:
    # The recursion has a rate for each channel, so the whole batch becomes one item.
    rows = density.flatten(0, 1)[None]
    means = smooth(rows, torch.zeros_like(rows[..., 0]), conditions.tail_rate.flatten()).view(density.shape)
    return torch.nn.functional.pad(means, (1, -1)) * conditions.tail_strength[..., None]


def _between_knots(like: Tensor, conditions: Conditions) -> Tensor:
    knots, step = conditions.noise_knots, conditions.frames_per_knot
    along = torch.arange(step, device=like.device, dtype=like.dtype) / step
    lines = torch.lerp(knots[..., :-1, None], knots[..., 1:, None], along)
    return lines.flatten(2)[..., : like.shape[2]]
