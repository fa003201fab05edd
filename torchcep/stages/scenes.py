"""What `Degrade` hands to its kernels, and how recordings take the place of simulated rooms and noise in it.

An item with a recording has no use for the draws of the simulated kind, so those choose the recording.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.reference.degradation import conditions as drawn
from ..ops.reference.degradation.band_response import Spectrum, raised
from ..ops.reference.degradation.conditions import Conditions
from ..ops.reference.degradation.draws import Choices
from ..ops.reference.sequences import local_mean, mask_padding
from ..ops.settings import replaced
from ..ops.specs.simulation import stacked
from .recordings import Noises, Responses, over_white


class Bands(NamedTuple):
    """The analysis that made some band energies."""

    weights: Tensor
    window: Tensor
    spectrum: Spectrum
    sample_rate: int
    # The mean square of each item's waveform, where recorded noise must be scaled to it.
    signal_power: Tensor | None = None


class Scene(NamedTuple):
    powers: Tensor
    # Stacked `Conditions`.
    conditions: Tensor
    # The density of recorded noise, if there is any.
    recorded: Sequence[Tensor] = ()
    # ``(batch, 1)``: the recording that each item got, or -1.
    noise: Tensor | None = None
    response: Tensor | None = None


def in_recorded_noise(
    scene: Scene, frames: Tensor | None, bands: Bands, choices: Choices, noises: Noises, share: float
) -> Scene:
    """It must come before the rooms, since it compares the powers with the waveform."""
    is_recorded, conditions = choices.happens(drawn.HAS_NOISE, share), Conditions(*scene.conditions.unbind(1))
    chosen, start = noises.chosen(choices.uniform(drawn.COLOR, 0, 1)), choices.uniform(drawn.FALL, 0, 1)
    densities = noises.densities(chosen, start, scene.powers, frames, bands.weights, bands.spectrum)
    ratio = conditions.noise_ratio
    return replaced(
        scene,
        conditions=stacked(replaced(conditions, noise_ratio=ratio * ~is_recorded, recorded_ratio=ratio * is_recorded)),
        recorded=[densities * _whole_over_banded(scene.powers, frames, bands, conditions.band_shares)],
        noise=torch.where(is_recorded, chosen, -1),
    )


def _whole_over_banded(powers: Tensor, frames: Tensor | None, bands: Bands, band_shares: Tensor) -> Tensor:
    """Each item's mean density over the whole spectrum, which an SNR counts, over the mean of its bands' densities."""
    if bands.signal_power is None:
        return (bands.weights.sum(0) > 0).to(powers.dtype).mean()
    to_density = band_shares * raised(over_white(bands.weights, bands.spectrum), 2 / bands.spectrum.power)
    banded = (local_mean(powers, frames, None) * to_density[..., None]).sum(1, keepdim=True)
    return bands.signal_power[:, None, None] * bands.window.square().sum() / banded.clamp_min(1e-15)


def in_recorded_rooms(
    scene: Scene, frames: Tensor | None, bands: Bands, choices: Choices, responses: Responses, share: float
) -> Scene:
    is_recorded, conditions = choices.happens(drawn.HAS_ROOM, share), Conditions(*scene.conditions.unbind(1))
    chosen, powers = responses.chosen(choices.uniform(drawn.RT60, 0, 1)), mask_padding(scene.powers, frames)
    echoes = responses.echoes(chosen, bands.weights)
    # The ripple stays simulated, as deep as these echoes make it.
    direct_share = echoes[..., 0] / echoes.sum(2).clamp_min(1e-20)
    depth = torch.where(is_recorded, (1 - direct_share.square()).clamp_min(1e-12).sqrt(), conditions.ripple_depth)
    return replaced(
        scene,
        powers=torch.where(is_recorded[..., None], _convolved(powers, echoes), powers),
        conditions=stacked(
            replaced(conditions, tail_strength=conditions.tail_strength * ~is_recorded, ripple_depth=depth)
        ),
        response=torch.where(is_recorded, chosen, -1),
    )


def _convolved(powers: Tensor, echoes: Tensor) -> Tensor:
    """Each band of each item, along time. An FFT's rounding would bury the quiet frames."""
    rows, taps = powers.flatten(0, 1), echoes.flatten(0, 1).flip(1)
    padded = torch.nn.functional.pad(rows, (taps.shape[1] - 1, 0))
    return torch.nn.functional.conv1d(padded[None], taps[:, None], groups=rows.shape[0]).view(powers.shape)
