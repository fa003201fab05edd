"""The keyword arguments that every front-end takes."""

from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np
import torch
from torch import Tensor

from .._checks import MAX_FFT, checked_rate, flag, known_keys, number, whole_number
from .._docstrings import documented
from ..modules.arguments import as_array, parameters_of
from ..ops.runtime.sizes import next_power_of_two
from ..ops.settings import NONE, REFLECT, Settings
from ..stages.base import Stage
from ..stages.compression import DEFAULT_FLOOR, checked_floor
from ..stages.degrade import DegradeOption
from ..stages.normalization import Normalization, normalization_stages
from ..stages.temporal import Deltas
from .conventions import Conventions, with_conventions
from .windows import WindowName, window_values


class Options(TypedDict, total=False):
    """The keyword arguments that `FrontEnd` and the named front-ends share. `AFE` and `Combined` take only some.

    Attributes:
        sample_rate: In Hz, from 1 to 768,000. The window, the hop and the FFT count samples at this rate.
        input_rate: Of the audio and its lengths, in Hz, if that is another. They then pass through `Resample` first.
        win_length: The samples in a frame, from 2 to `n_fft`. By default 25 ms.
        hop_length: The samples from one frame to the next, from 1 to 65,536. By default 10 ms.
        n_fft: The size of the FFT, in samples, up to 65,536. By default the first power of two that holds the window.
        center: False takes whole windows only. True centres frame t on sample ``t * hop_length``, and mirrors each item
            at its own ends.
        window: ``"hamming"``, ``"hann"``, ``"povey"``, ``"blackman"``, ``"bartlett"`` or ``"rectangular"``, all
            symmetric; ``"periodic_hamming"``, ``"periodic_hann"``, ``"periodic_blackman"`` or ``"periodic_bartlett"``;
            or the window's values.
        preemphasis: The share of the sample before that is taken from each sample, from 0 to 1. It works within each
            frame, whose first sample is its own predecessor.
        remove_dc: Subtracts each frame's mean, before the pre-emphasis.
        dither: The standard deviation of noise that is added to the samples in training mode, from 0 up.
        power: The exponent of the spectrum's magnitudes, above 0 and up to 4: 2 for power, 1 for magnitude.
        f_min: The lower edge of the lowest filter, in Hz, from 0 to below `f_max`. By default 20 Hz.
        f_max: The upper edge of the highest filter, in Hz. By default, and at most, half the sample rate.
        edges: Rising frequencies in Hz, two more than there are bands, in place of the filterbank's own spacing.
        learn_edges: Learns where the filters lie. They stay in order, and none becomes empty.
        floor: Band energies are raised to it before a log or a root. From 1e-30 to 1e30. By default it is that of a
            magnitude of 1e-5: 1e-10 for powers, and 1e-5 with ``power=1``. A lower one gives silence a huge gradient.
        deltas: 0, 1 or 2: how many orders of deltas to append. Each is a regression over two frames each way.
        normalize: Applied last. ``"mean"`` or ``"mean_var"`` takes each feature's statistics over the utterance;
            ``"sliding_mean"`` or ``"sliding_mean_var"`` over the last 300 frames; ``"stored_mean"`` or
            ``"stored_mean_var"`` from the data given to `fit`. It may also be a stage, or None.
        degrade: In training mode, adds simulated noise, rooms and channels: True, a `Degrade`, or a dict of its
            arguments.
        output_dtype: The features' type, such as ``torch.bfloat16`` or its name. With None it follows the input and the
            module's cast.
        time_major: Gives ``(..., frames, n_features)``, contiguous, from calls and streams, as most models want.
        conventions: A dict of `Conventions`: the rare choices of framing, padding and scale in which other tools
            differ.
    """

    sample_rate: int
    input_rate: int | None
    win_length: int | None
    hop_length: int | None
    n_fft: int | None
    center: bool
    window: WindowName | Tensor | Sequence[float]
    preemphasis: float
    remove_dc: bool
    dither: float
    power: float
    f_min: float | None
    f_max: float | None
    edges: Tensor | Sequence[float] | None
    learn_edges: bool
    floor: float | None
    deltas: int
    normalize: Normalization | Stage | None
    degrade: DegradeOption
    output_dtype: torch.dtype | str | None
    time_major: bool
    conventions: Conventions | None


DEFAULTS: Options = {
    "sample_rate": 16000,
    "input_rate": None,
    "win_length": None,
    "hop_length": None,
    "n_fft": None,
    "center": False,
    "window": "hamming",
    "preemphasis": 0.97,
    "remove_dc": False,
    "dither": 0.0,
    "power": 2.0,
    "f_min": None,
    "f_max": None,
    "edges": None,
    "learn_edges": False,
    "floor": None,
    "deltas": 0,
    "normalize": None,
    "degrade": None,
    "output_dtype": None,
    "time_major": False,
    "conventions": None,
}
DEFAULT_F_MIN = 20.0
documented(Options, DEFAULTS)


class Analysis(NamedTuple):
    """Everything before the filterbank. `scale` multiplies the samples, and `dither` is added after it."""

    sample_rate: int
    settings: Settings
    window: np.ndarray
    dither: float = 0.0
    scale: float = 1.0


def rate_of(options: Options) -> int:
    return checked_rate(options.get("sample_rate", DEFAULTS["sample_rate"]))


def window_length(options: Options, milliseconds: float) -> int:
    """The length asked for; else that of a window given as values; else the default."""
    length, window = options.get("win_length"), options.get("window", "")
    if length is None:
        length = (
            int(rate_of(options) * milliseconds / 1000) if isinstance(window, str) else len(as_array("window", window))
        )
    return whole_number("win_length", length, 2, MAX_FFT)


def with_defaults(owner: type, options: Options) -> Options:
    if options.keys() - DEFAULTS.keys():
        own = [
            each.name for each in parameters_of(owner) if each.kind is each.KEYWORD_ONLY and each.name not in options
        ]
        known_keys(owner.__name__, options, [*own, *DEFAULTS], TypeError)
    return {**DEFAULTS, **options}


def frame_settings(win_length: object, hop_length: object, n_fft: object, power: object = 2.0) -> Settings:
    """Whole windows only, with no pre-emphasis and no compression."""
    window, hop = whole_number("win_length", win_length, 2, MAX_FFT), whole_number("hop_length", hop_length, 1, MAX_FFT)
    size = whole_number("n_fft", n_fft, 2, MAX_FFT)
    if window > size:
        raise ValueError(f"win_length={window} does not fit in n_fft={size}. Raise n_fft or shorten the window.")
    exponent = number("power", power, 0, 4, above=True)
    return Settings(
        win_length=window,
        hop_length=hop,
        n_fft=size,
        left_padding=0,
        count_offset=hop - window,
        padding=REFLECT,
        remove_dc=False,
        compression=NONE,
        preemphasis=0.0,
        power=exponent,
        floor=DEFAULT_FLOOR,
    )


def make_analysis(options: Options) -> Analysis:
    sample_rate, win_length = rate_of(options), window_length(options, 25)
    hop_length = sample_rate // 100 if options["hop_length"] is None else options["hop_length"]
    n_fft = next_power_of_two(win_length) if options["n_fft"] is None else options["n_fft"]
    settings = frame_settings(win_length, hop_length, n_fft, options["power"])._replace(
        remove_dc=flag("remove_dc", options["remove_dc"]),
        preemphasis=number("preemphasis", options["preemphasis"], 0, 1),
    )
    usual_floor = max(10.0 ** (-5 * settings.power), DEFAULT_FLOOR)
    settings = settings._replace(floor=checked_floor(usual_floor if options["floor"] is None else options["floor"]))
    settings, scale = with_conventions(settings, flag("center", options["center"]), options["conventions"])
    window = window_values(options["window"], win_length)
    return Analysis(sample_rate, settings, window, number("dither", options["dither"]), scale)


def frequency_range(options: Options, default_f_min: float) -> tuple[float, float]:
    nyquist = rate_of(options) / 2
    low, high = options.get("f_min"), options.get("f_max")
    f_min = number("f_min", default_f_min if low is None else low)
    f_max = number("f_max", nyquist if high is None else high)
    if f_max > nyquist:
        raise ValueError(f"f_max={f_max:g} is above the Nyquist frequency, {nyquist:g} Hz. Lower it.")
    if f_min >= f_max:
        raise ValueError(f"f_min={f_min:g} must be below f_max={f_max:g}.")
    return f_min, f_max


def closing_stages(deltas: int, normalize: Normalization | Stage | None) -> list[Stage]:
    return [*([Deltas(deltas)] if whole_number("deltas", deltas, 0, 2) else []), *normalization_stages(normalize)]
