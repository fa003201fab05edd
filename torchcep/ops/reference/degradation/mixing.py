"""Puts band powers into their conditions. This is the definition; the kernels have the same constants."""

import math

import torch
from torch import Tensor

from ..recursions import smooth
from ..sequences import frame_counts, mask_padding
from .conditions import FRAMES_APART, NOISE_PATCH_KNOTS, Conditions, RandomNumbers
from .draws import curves, power_of

# Of an item's power; and of a density whose mean is about 1.
LEAST_LEVEL, LEAST_DENSITY = 1e-15, 1e-12
SHARED_BY_NEIGHBORS = 0.35
# At 2, speech and noise could cancel wholly.
MOST_AGREEMENT = 1.9


def mixed(
    powers: Tensor,
    lengths: Tensor | None,
    conditions: Conditions,
    randoms: RandomNumbers,
    recorded: Tensor | None,
    frames_per_knot: int,
    tied: int,
) -> Tensor:
    """``(batch, bands, frames)`` to the same. What lies past an item's end has no effect, and comes out as 0.

    The `conditions` are ``(batch, bands, 1)``. `recorded` is the density of recorded noise at an SNR of 0 dB. Each
    run of `tied` items shares its random numbers.
    """
    batch, _, frames = powers.shape
    counts, draws = frame_counts(powers, lengths), torch.arange(batch, device=powers.device) // tied
    track_places = FRAMES_APART * draws[:, None] + torch.arange(frames, device=powers.device)
    track_frames = randoms.flicker.shape[1]

    def read(track: Tensor) -> Tensor:
        return track[:, track_places].transpose(0, 1)

    def mean_of(density: Tensor) -> Tensor:
        return (mask_padding(density, lengths) * conditions.band_shares).sum((1, 2), keepdim=True) / counts

    def of_mean_one(squared_spread: Tensor, numbers: Tensor) -> Tensor:
        """Log-normal factors."""
        variance = squared_spread.log1p()
        return (variance.sqrt() * read(_smooth_track(numbers, track_frames)) - variance / 2).exp()

    has_bins = conditions.white > 0
    unscaled = mask_padding(powers, lengths) * has_bins / torch.where(has_bins, conditions.white, 1)
    # At a mean of 1, no product overflows, and babble is equally loud from every item.
    level = mean_of(unscaled).clamp_min(LEAST_LEVEL)
    density = unscaled / level

    below, above = _bands_at(density, conditions.band_below), _bands_at(density, conditions.band_above)
    speech = (1 - conditions.along) * below + conditions.along * above
    # A band holds few harmonics, so speech fluctuates more deeply and more slowly than noise.
    ripple = 1 + conditions.ripple_depth * (of_mean_one(conditions.spread, randoms.ripple) - 1)
    speech = (speech + _tail(speech, conditions)) * conditions.gain * ripple

    colored = _between_knots(_noise_knots(conditions, randoms, draws), frames, frames_per_knot)
    colored = colored * of_mean_one(conditions.spread.square(), randoms.fluctuation)
    # An item with NaN neither talks nor listens, so that it reaches no other item, forward or backward.
    is_finite = level.isfinite()
    talkers = _talkers(torch.where(is_finite, density, 0), counts.flatten().expand(batch), randoms.starts, track_frames)
    babble = torch.where(is_finite, read(talkers), 0)
    # Where all the talkers are silent, the other noise makes up for them.
    babble_share = conditions.babble_share * (mean_of(babble) >= LEAST_DENSITY)
    noise = conditions.noise_ratio * (
        colored * ((1 - babble_share) / mean_of(colored).clamp_min(LEAST_DENSITY))
        + babble * (babble_share / mean_of(babble).clamp_min(LEAST_DENSITY))
    )
    noise = mean_of(speech) * (noise if recorded is None else noise + conditions.recorded_ratio * recorded)

    # Waves add, not powers, so the sum has a term of either sign: twice the cosine between the two, times this root.
    both_count = speech * noise > LEAST_DENSITY**2
    root = torch.where(both_count, speech * noise, 1).sqrt() * both_count
    agreement = math.sqrt(2) * conditions.spread * read(_smooth_track(randoms.agreement, track_frames))
    heard = (speech + noise + root * agreement.clamp(-MOST_AGREEMENT, MOST_AGREEMENT)) * conditions.passed
    # Leakage comes from the two samples at a frame's ends, so all bands share it, and no two frames do.
    leaking = (heard * conditions.leaking_shares).sum(1, keepdim=True) * read(randoms.flicker.square().mean(0)[None])
    return mask_padding((heard + conditions.leakage * leaking) * (level * conditions.white), lengths)


def _smooth_track(numbers: Tensor, track_frames: int) -> Tensor:
    """Standard Gaussian values, of which neighbouring bands and frames have some in common."""
    width = int(numbers.shape[1] - track_frames + 1)
    numbers = numbers[1:] + SHARED_BY_NEIGHBORS * numbers[:-1]
    total = torch.stack([numbers.narrow(1, shift, track_frames) for shift in range(width)]).sum(0)
    return total / math.sqrt(width * (1 + SHARED_BY_NEIGHBORS**2))


def _bands_at(density: Tensor, bands: Tensor) -> Tensor:
    return density[torch.arange(len(density), device=density.device)[:, None], bands[..., 0].long()]


def _tail(density: Tensor, conditions: Conditions) -> Tensor:
    # The recursion has a rate for each channel, so the whole batch becomes one item.
    rows = density.flatten(0, 1)[None]
    means = smooth(rows, torch.zeros_like(rows[..., 0]), conditions.tail_rate.flatten()).view(density.shape)
    return torch.nn.functional.pad(means, (1, -1)) * conditions.tail_strength


def _noise_knots(conditions: Conditions, randoms: RandomNumbers, draws: Tensor) -> Tensor:
    """The noise's mean density now and then, at any scale."""
    patches = conditions.patches_db * curves(NOISE_PATCH_KNOTS, conditions.places[..., 0], randoms.patches[draws])
    return power_of(conditions.steady_db + conditions.swell_db * randoms.swell[draws, None] + patches)


def _between_knots(knots: Tensor, frames: int, step: int) -> Tensor:
    places = torch.arange(frames, device=knots.device)
    before, after = knots.index_select(2, places // step), knots.index_select(2, places // step + 1)
    return torch.lerp(before, after, (places % step).to(knots.dtype) / step)


def _talkers(density: Tensor, counts: Tensor, starts: Tensor, track_frames: int) -> Tensor:
    """A track of several talkers, each of whom reads the batch's own speech backwards, from a random place on.

    Backwards, it has the spectrum and the rhythm of speech but holds no word, so one clip can be its own babble.
    """
    ends = counts.cumsum(0)
    places = (torch.special.ndtr(starts) * ends[-1]).long() - torch.arange(track_frames, device=density.device)
    places = places % ends[-1]
    items = torch.searchsorted(ends, places, right=True)
    return density[items, :, places - (ends - counts)[items]].sum(0).mT
