"""Training in simulated conditions."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._checks import choice, known_keys, number
from ..modules.arguments import Call, parameters_of
from ..modules.base import is_built_in
from ..ops.dispatch.operations import run
from ..ops.reference.band_shapes import mel, triangles
from ..ops.reference.degradation.band_response import Spectrum, raised
from ..ops.reference.degradation.conditions import RandomNumbers
from ..ops.reference.degradation.draws import Choices, DegradeSettings
from ..ops.reference.sequences import frame_counts, frame_numbers, mask_padding
from ..ops.runtime.modes import mutate_outside_graph, needs_gradient, needs_plain_torch
from ..ops.settings import IN_FRAMES, NO_LENGTHS, FrameCounter, Operands, Settings, as_floats, in_type_of
from ..ops.specs.simulation import Drawing, Mixing
from .kinds import TrainingStage
from .recordings import Noises, Recordings, Responses, Sources
from .scenes import Bands, Scene, in_recorded_noise, in_recorded_rooms

# The default analysis, which is assumed where no front-end says otherwise.
_USUAL_RATE, _USUAL_F_MIN, _USUAL_WIN_LENGTH = 16000, 20.0, 400
_USUAL_SPECTRUM = Spectrum(n_fft=512, hop_length=160, preemphasis=0.97, power=2.0)
# fmt: off
_PRESETS = {
    #                           noise  snr           babble rooms rt60         channels band_limits warp
    "harsh":    DegradeSettings(0.75,  (-3.0, 25.0), 0.3,   0.35, (0.15, 0.9), 0.5,     0.15,       0.15),
    "everyday": DegradeSettings(0.75,  (0.0, 30.0),  0.1,   0.45, (0.15, 0.9), 0.0,     0.05,       0.0),
}
# fmt: on


def _bands_for(
    stage: "Degrade", operands: Operands, settings: Settings, sample_rate: int, lengths: Tensor | None
) -> Bands:
    """`lengths` count each item's own samples."""
    power = None
    if stage._noises is not None:
        samples = as_floats(operands.waveform)[:, None].to(operands.window.dtype)
        power = (
            mask_padding(samples, lengths).square().sum(2, keepdim=True) / frame_counts(samples, lengths)
        ).flatten()
    return Bands(operands.weights, operands.window, Spectrum.of(settings), sample_rate, power)


def _range(name: str, pair: Any, low: float, high: float) -> tuple[float, float]:
    if isinstance(pair, str) or not isinstance(pair, Sequence) or len(pair) != 2:
        raise TypeError(f"{name} must be two numbers, the least and the most, not {pair!r}.")
    least, most = (number(name, value, low, high) for value in pair)
    if least > most:
        raise ValueError(f"{name}={pair!r} falls. Give the least first.")
    return least, most


class Degrade(TrainingStage):
    """In training mode, makes linear band energies sound as if from other speakers, rooms, channels and noises.

    Each item gets conditions of its own. In ``eval()`` it does nothing. Give it to a front-end as ``degrade=``, or as
    the first stage: it then follows that front-end's bank, power, pre-emphasis and hop. Alone, it assumes those of
    ``Fbank``.

    Recordings and the generator belong to one training. `save` leaves them out, so a loaded front-end simulates.

    Args:
        preset: Gives each of the next eight arguments that is None its value, and sets how rooms and noises behave.
            ``"everyday"`` is nearer to real ones, and costs clean speech less. ``"harsh"`` has lower SNRs, more babble,
            more channels, and noise that is brighter and more restless. The manual's Methods page lists the values.
        noise: The share of items that get noise, from 0 to 1.
        snr: The least and the most signal-to-noise ratio over the whole item, in dB, from -60 to 100.
        babble: The share of those items whose noise is mostly speech, made from the batch itself. From 0 to 1.
        rooms: The share of items that get reverberation, from 0 to 1.
        rt60: The least and the most time in which it falls by 60 dB, in seconds, from 0.01 to 20.
        channels: The share of items that get a smooth, random gain across the bands, from 0 to 1.
        band_limits: The share of items that lose both ends of the spectrum, as on a telephone. From 0 to 1.
        warp: How far formants may move, as a share of their frequency, from 0 to 0.5.
        noises: Recorded noises: a folder, or a list of files or of tensors at the front-end's rate. An item gets a
            random stretch of a random one, in place of simulated noise and babble. An hour takes about 200 MB.
        responses: Impulse responses of rooms, given likewise. They take the place of simulated rooms.
        recorded: Of the items with noise, or with a room, the share that get a recording if there are any. The rest get
            the simulated kind. From 0 to 1.
        strength: Scales `noise`, `rooms`, `channels`, `band_limits` and `warp`, from 0 to 1. It may be set at any step,
            and a compiled or captured graph follows it.
        generator: A ``torch.Generator`` of its own, in place of torch's.
        tie_channels: Gives the channels of ``(batch, channels, samples)`` the same conditions.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch, torchcep
        >>> frontend, audio = torchcep.MFCC(degrade=Degrade(snr=(5, 30))), torch.randn(8, 16000)
        >>> torch.equal(frontend(audio), frontend(audio)), torch.equal(frontend.eval()(audio), torchcep.MFCC()(audio))
        (False, True)
    """

    _adjustable_settings = frozenset({"strength", "generator"})
    _kept_in_pickles = frozenset({"_noises", "_responses", "_analyzed"})
    # A table, so that a new value is only a new input to a compiled graph.
    _strength: Tensor

    def __init__(
        self,
        *,
        preset: Literal["harsh", "everyday"] = "everyday",
        noise: float | None = None,
        snr: Sequence[float] | None = None,
        babble: float | None = None,
        rooms: float | None = None,
        rt60: Sequence[float] | None = None,
        channels: float | None = None,
        band_limits: float | None = None,
        warp: float | None = None,
        noises: Sources = None,
        responses: Sources = None,
        recorded: float = 1.0,
        strength: float = 1.0,
        generator: torch.Generator | None = None,
        tie_channels: bool = False,
    ) -> None:
        super().__init__(generator, tie_channels)
        self.preset = choice("preset", preset, _PRESETS)
        usual = _PRESETS[preset]

        def share(name: str, value: float | None, most: float = 1) -> float:
            return number(name, getattr(usual, name) if value is None else value, 0, most)

        self.noise, self.babble, self.rooms = share("noise", noise), share("babble", babble), share("rooms", rooms)
        self.channels, self.band_limits = share("channels", channels), share("band_limits", band_limits)
        self.warp = share("warp", warp, 0.5)
        self.snr = _range("snr", usual.snr if snr is None else snr, -60, 100)
        self.rt60 = _range("rt60", usual.rt60 if rt60 is None else rt60, 0.01, 20)
        self.recorded, self.strength = number("recorded", recorded, 0, 1), strength
        self._noises = None if noises is None else Recordings("noises", noises)
        self._responses = None if responses is None else Recordings("responses", responses)
        # By the analysis that they were made for.
        self._analyzed: dict[tuple[Any, ...], tuple[Noises | None, Responses | None]] = {}

    @property
    def strength(self) -> float:
        """Scales every share, from 0 to 1. It may be set."""
        return float(self._originals["_strength"][0])

    @strength.setter
    def strength(self, value: float) -> None:
        value = value.item() if isinstance(value, Tensor) else value
        value = float(number("strength", value, 0, 1))
        if "_strength" not in self._originals:
            self.register_table("_strength", [value])
            return
        if drawn := self._last_call.drawn:
            self._last_call.drawn = drawn[0], drawn[1].clone(), *drawn[2:]
        # In place, since a CUDA graph holds the tensor's address.
        self._strength.fill_(value)
        self._originals = self._originals | {"_strength": np.array([value])}

    @property
    def last_conditions(self) -> dict[str, Tensor]:
        """What each item drew in the last call in training mode, in the order of the flattened batch.

        ``"snr"`` is in dB, and infinite without noise. ``"babble"`` is its share of the noise. ``"rt60"`` is in
        seconds, and 0 without a simulated room. ``"channel"`` is the gain's deviation in dB, ``"band_limit"`` a flag,
        and ``"warp"`` the factor by which frequencies rose. ``"noise"`` and ``"response"`` number the recording, in
        the order of the list or of the folder's names, and are -1 for none. Before the first call it is empty.
        """
        if not self._last_call.drawn:
            return {}
        numbers, strength, noise, response = self._last_call.drawn
        choices, none = Choices(self._shares(), numbers, strength), torch.full_like(numbers[:, :1], -1).long()
        noise, response = none if noise is None else noise, none if response is None else response
        found = {
            "snr": torch.where(choices.has_noise, choices.snr, torch.inf),
            "babble": choices.babble_share * (choices.has_noise & (noise < 0)),
            "rt60": choices.rt60 * (choices.has_room & (response < 0)),
            "channel": choices.channel_db,
            "band_limit": choices.has_limits,
            "warp": 1 / choices.stretch,
            "noise": noise,
            "response": response,
        }
        return {name: values[:, 0] for name, values in found.items()}

    def arguments(self) -> dict[str, Any]:
        """With the preset's values; and without the recordings and the generator, which are not saved."""
        given, shares = super().arguments(), self._shares()._asdict()
        return {
            name: shares.get(name) if value is None else value
            for name, value in given.items()
            if name not in ("noises", "responses")
        }

    @classmethod
    def _call_to_rebuild(cls, call: Call) -> Call:
        return call[0], call[1] | {"noises": None, "responses": None}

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

    def _shares(self) -> DegradeSettings:
        return DegradeSettings(*[getattr(self, name) for name in DegradeSettings._fields])

    def _degraded(self, energies: Tensor, lengths: Tensor | None, bands: Bands, counter: FrameCounter) -> Tensor:
        if not self.training or energies.numel() == 0:
            return energies
        (batch, n_bands, frames), spectrum = energies.shape, bands.spectrum
        tied, counter = self._tied_items(batch), NO_LENGTHS if lengths is None else counter
        mixing = Mixing(
            n_bands, spectrum.hop_length, bands.sample_rate, tied, self._noises is not None, counter, self.preset
        )
        shapes = mixing.random_shapes(batch, frames)
        numbers = self._random(torch.randn, sum(shapes.sizes()), energies.dtype, energies.device)
        randoms, strength = RandomNumbers(*shapes.flat_parts(numbers)), in_type_of(energies, self._strength)
        if needs_gradient(bands.weights):
            # Backward draws the conditions again, and the strength may be set before then.
            strength = strength.clone()
        own = [
            randoms.choices.view(shapes.choices),
            randoms.channel.view(shapes.channel),
            randoms.color.view(shapes.color),
        ]
        own = own if tied == 1 else [each.repeat_interleave(tied, 0) for each in own]
        drawing = Drawing(self._shares(), spectrum, bands.sample_rate, n_bands, bands.window.shape[0])
        conditions, _ = run(drawing, *own, strength, bands.weights, bands.window)
        scene = Scene(raised(energies, 2 / spectrum.power), conditions)
        if self._noises is not None or self._responses is not None:
            choices = Choices(drawing.settings, own[0], strength)
            scene = self._with_recordings(scene, counter.frames(lengths), bands, choices)
        if not needs_plain_torch():
            self._last_call.drawn = own[0], strength, scene.noise, scene.response
        powers, _ = run(mixing, scene.powers, lengths, scene.conditions, numbers, *scene.recorded)
        return raised(powers, spectrum.power / 2)

    def _analyze_recordings(self, spectrum: Spectrum, window: Any, sample_rate: int) -> None:
        key = _analysis_key(spectrum, window, sample_rate)
        if key in self._analyzed or (self._noises is None and self._responses is None):
            return
        noises = responses = None
        with torch.device("cpu"), torch.inference_mode(False), torch.autocast("cpu", enabled=False):
            if self._noises is not None:
                noises = Noises.of(self._noises.at(sample_rate), spectrum, torch.tensor(window.tolist()).float())
            if self._responses is not None:
                responses = Responses.of(self._responses.at(sample_rate), spectrum, sample_rate)
        self._analyzed = {**self._analyzed, key: (noises, responses)}
        self._place_tables(self._table_marker.device)

    def _place_tables(self, device: torch.device) -> None:
        super()._place_tables(device)
        # They have no other copy, and so never go to "meta". Replicas share the dictionary, so it is replaced.
        if device.type != "meta":
            self._analyzed = {key: _moved(analyses, device) for key, analyses in self._analyzed.items()}

    def _with_recordings(self, scene: Scene, frames: Tensor | None, bands: Bands, choices: Choices) -> Scene:
        if (key := _analysis_key(bands.spectrum, bands.window, bands.sample_rate)) not in self._analyzed:
            mutate_outside_graph(self._analyze_recordings, bands.spectrum, bands.window, bands.sample_rate)
        # They are there already, unless this is a replica on another GPU, or a dry run on "meta".
        noises, responses = _moved(self._analyzed[key], scene.powers.device)
        if noises is not None:
            scene = in_recorded_noise(scene, frames, bands, choices, noises, self.noise * self.recorded)
        if responses is not None:
            scene = in_recorded_rooms(scene, frames, bands, choices, responses, self.rooms * self.recorded)
        return scene


def _moved(analyses: tuple[Any, ...], device: torch.device) -> tuple[Any, ...]:
    return tuple(None if each is None else type(each)(*(table.to(device) for table in each)) for each in analyses)


def _analysis_key(spectrum: Spectrum, window: Any, sample_rate: int) -> tuple[Any, ...]:
    return *spectrum, int(window.shape[0]), sample_rate


def files_of(stage: Degrade) -> list[Path]:
    return [path for each in (stage._noises, stage._responses) if each is not None for path in each.files()]


def prepare_recordings(stage: Degrade, settings: Settings, window: np.ndarray, sample_rate: int) -> None:
    stage._analyze_recordings(Spectrum.of(settings), window, sample_rate)


def degraded(
    stage: Degrade, energies: Tensor, operands: Operands, settings: Settings, sample_rate: int, unpadded: Tensor | None
) -> Tensor:
    """Runs it on the result of a fused operation. With `unpadded` lengths, the frames past those stay as they are."""
    lengths = operands.lengths if unpadded is None else unpadded.clamp_max(operands.waveform.shape[1])
    bands = _bands_for(stage, operands, settings, sample_rate, lengths)
    counter = FrameCounter(settings.hop_length, settings.count_offset)
    if unpadded is None and is_built_in(stage):
        # The kernels count the frames themselves.
        return stage._degraded(energies, lengths, bands, counter)
    frames = counter.frames(lengths)
    result = stage(energies, frames, bands)
    if unpadded is None or frames is None:
        return result
    return torch.where(frame_numbers(energies) < frames[:, None, None], result, energies)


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
