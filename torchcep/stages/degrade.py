"""Training in simulated conditions."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import known_keys, number
from ..modules.arguments import parameters_of
from ..modules.base import is_built_in
from ..ops.dispatch.operations import run
from ..ops.reference.band_shapes import mel, triangles
from ..ops.reference.degradation.band_response import Spectrum
from ..ops.reference.degradation.simulation import DegradeSettings
from ..ops.settings import IN_FRAMES, NO_LENGTHS, FrameCounter, Operands, Settings
from ..ops.specs.simulation import Simulation
from .kinds import TrainingStage

# The default analysis, which is assumed where no front-end says otherwise.
_USUAL_RATE, _USUAL_F_MIN, _USUAL_WIN_LENGTH = 16000, 20.0, 400
_USUAL_SPECTRUM = Spectrum(n_fft=512, hop_length=160, preemphasis=0.97, power=2.0)


class Bands(NamedTuple):
    """The analysis that made some band energies."""

    weights: Tensor
    window: Tensor
    spectrum: Spectrum
    sample_rate: int

    @classmethod
    def of(cls, operands: Operands, settings: Settings, sample_rate: int) -> "Bands":
        return cls(operands.weights, operands.window, Spectrum.of(settings), sample_rate)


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
        snr: The least and the most signal-to-noise ratio over the whole item, in dB, from -60 to 100.
        babble: The share of those items whose noise is mostly speech, made from the batch itself. From 0 to 1.
        rooms: The share of items that get reverberation, from 0 to 1.
        rt60: The least and the most time in which it falls by 60 dB, in seconds, from 0.01 to 20.
        channels: The share of items that get a smooth, random gain across the bands, from 0 to 1.
        band_limits: The share of items that lose both ends of the spectrum, as on a telephone. From 0 to 1.
        warp: How far formants may move, as a share of their frequency, from 0 to 0.5.

    Shape:
        ``(..., channels, frames)`` to the same.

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

    def forward(self, values: Tensor, lengths: Any = None, bands: Bands | None = None) -> Tensor:
        """In training mode, gives the energies under new random conditions.

        Args:
            values: Linear band energies, ``(..., bands, frames)``.
            lengths: The frames of each item in a padded batch.
            bands: The analysis that made them. Only a front-end passes it.
        """
        return super().forward(values, lengths) if bands is None else self._degraded(values, lengths, bands, IN_FRAMES)

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return self._degraded(values, lengths, _usual_bands(values), IN_FRAMES) if self.training else values

    def _degraded(self, energies: Tensor, lengths: Tensor | None, bands: Bands, counter: FrameCounter) -> Tensor:
        if not self.training or energies.numel() == 0:
            return energies
        simulation = simulation_of(self, bands, NO_LENGTHS if lengths is None else counter)
        count = sum(simulation.random_shapes(energies.shape[0], energies.shape[2]).sizes())
        numbers = torch.randn(count, dtype=energies.dtype, device=energies.device)
        return run(simulation, energies, lengths, bands.weights, bands.window, numbers)[0]


def simulation_of(stage: Degrade, bands: Bands, counter: FrameCounter = NO_LENGTHS) -> Simulation:
    settings = DegradeSettings(*[getattr(stage, name) for name in DegradeSettings._fields])
    n_bands, win_length = bands.weights.shape[0], bands.window.shape[0]
    return Simulation(settings, bands.spectrum, bands.sample_rate, n_bands, win_length, counter)


def run_degrade(
    stage: Degrade, energies: Tensor, lengths: Tensor | None, bands: Bands, counter: FrameCounter
) -> Tensor:
    """Runs it as calling it would. The lengths are counted in frames first only for a hook or a subclass."""
    if is_built_in(stage):
        return stage._degraded(energies, lengths, bands, counter)
    return stage(energies, counter.frames(lengths), bands)


def _usual_bands(values: Tensor) -> Bands:
    place: dict[str, Any] = {"device": values.device, "dtype": values.dtype}
    edges = torch.linspace(mel(_USUAL_F_MIN), mel(_USUAL_RATE / 2), values.shape[1] + 2, **place)
    weights = triangles(edges, mel(torch.linspace(0, _USUAL_RATE / 2, _USUAL_SPECTRUM.n_fft // 2 + 1, **place)))
    window = torch.hamming_window(_USUAL_WIN_LENGTH, periodic=False, **place)
    return Bands(weights, window, _USUAL_SPECTRUM, _USUAL_RATE)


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
