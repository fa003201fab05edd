"""Training in simulated conditions."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._checks import known_keys, number
from ..modules.arguments import parameters_of
from ..ops.degradation import Conditions, degraded, mean_over_item
from ..ops.sequences import frame_counts
from ..ops.settings import NONE, ZEROS, Settings
from .band_response import BandResponse, band_response
from .band_shapes import mel, triangles
from .base import TrainingStage
from .condition_draws import FRAMES_APART, Draws

_LEAST_POWER, _LEAST_LEVEL, _LEAST_EMPHASIS = 1e-30, 1e-15, 1e-4
# The default analysis, which is assumed where no front-end says otherwise.
_USUAL_RATE, _USUAL_F_MIN = 16000, 20.0
_USUAL_SETTINGS = Settings(
    win_length=400,
    hop_length=160,
    n_fft=512,
    left_padding=0,
    count_offset=-240,
    padding=ZEROS,
    remove_dc=False,
    compression=NONE,
    preemphasis=0.97,
    power=2.0,
    floor=1e-10,
)


def _range(name: str, pair: Any, low: float, high: float) -> tuple[float, float]:
    if isinstance(pair, str) or not isinstance(pair, Sequence) or len(pair) != 2:
        raise TypeError(f"{name} must be two numbers, the least and the most, not {pair!r}.")
    least, most = (number(name, value, low, high) for value in pair)
    if least > most:
        raise ValueError(f"{name}={pair!r} falls. Give the least first.")
    return least, most


class Degrade(TrainingStage):
    """In training mode, makes linear band energies sound as if from other speakers, rooms, channels and noises.

    Each item gets conditions of its own, drawn from torch's generator. In ``eval()`` it does nothing. Give it to a
    front-end as ``degrade=``, or as the first stage: it then follows that front-end's bank, power, pre-emphasis and
    hop. Alone, it assumes those of ``Fbank``.

    Args:
        noise: The share of items that get noise, from 0 to 1.
        snr: The least and the most signal-to-noise ratio, in dB, over the whole item.
        babble: The share of those items whose noise is mostly speech, made from the batch itself.
        rooms: The share of items that get reverberation.
        rt60: The least and the most time in which it falls by 60 dB, in seconds.
        channels: The share of items that get a smooth, random gain across the bands.
        band_limits: The share of items that lose both ends of the spectrum, as on a telephone.
        warp: How far formants may move, as a share of their frequency, from 0 to 0.5.

    Example:
        >>> import torch, torchcep
        >>> frontend, audio = torchcep.MFCC(degrade=Degrade(snr=(5, 30))), torch.randn(8, 16000)
        >>> torch.equal(frontend(audio), frontend(audio)), torch.equal(frontend.eval()(audio), torchcep.MFCC()(audio))
        (False, True)
    """

    def __init__(
        self,
        *,
        noise: float = 0.75,
        snr: Sequence[float] = (-3.0, 25.0),
        babble: float = 0.3,
        rooms: float = 0.35,
        rt60: Sequence[float] = (0.15, 0.9),
        channels: float = 0.5,
        band_limits: float = 0.15,
        warp: float = 0.15,
    ) -> None:
        super().__init__()
        self.noise, self.babble = number("noise", noise, 0, 1), number("babble", babble, 0, 1)
        self.rooms, self.channels = number("rooms", rooms, 0, 1), number("channels", channels, 0, 1)
        self.band_limits, self.warp = number("band_limits", band_limits, 0, 1), number("warp", warp, 0, 0.5)
        self.snr, self.rt60 = _range("snr", snr, -60, 100), _range("rt60", rt60, 0.01, 20)

    def forward(self, values: Tensor, lengths: Any = None, bands: BandResponse | None = None) -> Tensor:
        """Takes linear band energies. A front-end passes `bands`, and lengths that it has checked."""
        return super().forward(values, lengths) if bands is None else self._degraded(values, lengths, bands)

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return self._degraded(values, lengths, _usual_bands(values)) if self.training else values

    def _degraded(self, energies: Tensor, lengths: Tensor | None, bands: BandResponse) -> Tensor:
        if not self.training or energies.numel() == 0:
            return energies
        powers = _raised(energies, 2 / bands.power)
        return _raised(degraded(powers, lengths, self._conditions(powers, lengths, bands)), bands.power / 2)

    def _conditions(self, powers: Tensor, lengths: Tensor | None, bands: BandResponse) -> Conditions:
        draws, has_bins = Draws(powers, bands), bands.white > 0
        white = _raised(bands.white / bands.white.max().clamp_min(_LEAST_POWER), 2 / bands.power)
        over_white = has_bins / torch.where(has_bins, white, 1)
        band_shares = bands.widths * has_bins / (bands.widths * has_bins).sum().clamp_min(1)
        # At a mean density of 1, no product overflows, and babble is equally loud from every item.
        level = mean_over_item(powers, lengths, band_shares * over_white)[:, 0].clamp_min(_LEAST_LEVEL)
        below, above, along = draws.warp(self.warp)
        tail_rate, tail_strength = draws.room(self.rooms, self.rt60)
        passed, leakage = draws.band_limit(self.band_limits)
        counts = frame_counts(powers, lengths).flatten().expand(len(powers))
        return Conditions(
            frames_apart=FRAMES_APART,
            frames_per_knot=draws.frames_per_knot,
            band_below=below,
            band_above=above,
            weight_below=(1 - along) * over_white[below] / level,
            weight_above=along * over_white[above] / level,
            tail_rate=tail_rate,
            tail_strength=tail_strength,
            ripple_depth=draws.ripple_depth(tail_strength),
            gain=draws.channel(self.channels),
            noise_knots=draws.noise_knots(),
            babble_share=draws.babble_share(self.babble),
            noise_ratio=draws.noise_ratio(self.noise, self.snr),
            passed=passed,
            leakage=leakage / bands.emphasis.clamp_min(_LEAST_EMPHASIS),
            output_scale=level * white,
            band_shares=band_shares,
            leaking_shares=band_shares * bands.emphasis,
            ripple=draws.ripple(),
            fluctuation=draws.fluctuation(),
            agreement=draws.agreement(),
            babble=draws.babble(powers, counts, over_white / level),
            flicker=draws.flicker(),
        )


def _raised(values: Tensor, exponent: float) -> Tensor:
    """Zero gives no gradient, where a root's slope is endless."""
    if exponent == 1:
        return values
    is_zero = values <= _LEAST_POWER
    return torch.where(is_zero, 0, torch.where(is_zero, 1, values) ** exponent)


def _usual_bands(values: Tensor) -> BandResponse:
    settings = _USUAL_SETTINGS
    place: dict[str, Any] = {"device": values.device, "dtype": values.dtype}
    edges = torch.linspace(mel(_USUAL_F_MIN), mel(_USUAL_RATE / 2), values.shape[1] + 2, **place)
    weights = triangles(edges, mel(torch.linspace(0, _USUAL_RATE / 2, settings.n_bins, **place)))
    window = torch.hamming_window(settings.win_length, periodic=False, **place)
    return band_response(weights, window, settings, _USUAL_RATE)


DegradeOption = Degrade | Mapping[str, Any] | bool | None


def degrade_stage(option: DegradeOption) -> Degrade | None:
    """The stage for a value of the ``degrade`` option."""
    if option is None or isinstance(option, bool):
        return Degrade() if option else None
    if isinstance(option, Mapping):
        known_keys("degrade", option, [each.name for each in parameters_of(Degrade)])
        return Degrade(**option)
    if not isinstance(option, Degrade):
        raise TypeError(f"degrade must be True, a Degrade, or a dict of its arguments, not {option!r}.")
    return option
