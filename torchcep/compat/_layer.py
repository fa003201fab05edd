"""What the compatible layers are built on: the options that all of them take, and pieces of their recipes."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, NoReturn, TypedDict, Unpack

import numpy as np
import torch
from torch import Tensor

from .._checks import flag, known_keys, number, whole_number
from .._docstrings import documented
from ..core.banks import NAMED_BANKS, BankDesign
from ..core.base import BaseFrontEnd
from ..core.inspection import ForeignLayout
from ..core.options import DEFAULTS, Analysis, Options, make_analysis
from ..modules.arguments import parameters_of
from ..ops.reference.band_shapes import SPACINGS
from ..ops.runtime.plain_operators import plain_operators
from ..stages import Decibels, LimitRange, Log, Root, Stage
from ..stages.degrade import DegradeOption
from ..stages.filterbanks import EdgeFilterbank, Filterbank, check_size, warn_of_empty_filters

KALDI_FLOOR = float(np.finfo(np.float32).eps)
# For a log whose epsilon keeps it finite.
NO_FLOOR = 1e-30
# Of a table's largest value. It is wide enough for a checkpoint that was saved in bfloat16.
ROUNDING_OF_CHECKPOINTS = 5e-3


class LayerOptions(TypedDict, total=False):
    """What every layer in `torchcep.compat` takes, beside its tool's own arguments.

    Attributes:
        input_rate: Of the audio and its lengths, in Hz, if that is not the layer's own. They then pass through
            `Resample` first. Layers that have their tool's own layout refuse it.
        stages: Further stages, which follow the tool's own and get each item's length.
        learn_edges: Learns the edges of the triangles. The first output is unchanged.
        learn_gamma: Learns a Box-Cox root for each band in place of the log. It starts at 0, which is the log.
        degrade: Trains in simulated conditions: True, a `Degrade`, or a dict of its arguments.
        output_dtype: The features' type, whatever the input's.
        time_major: Gives ``(..., frames, n_features)``. Layers that have their tool's own layout refuse it.
    """

    input_rate: int | None
    stages: Sequence[Stage]
    learn_edges: bool
    learn_gamma: bool
    degrade: DegradeOption
    output_dtype: torch.dtype | str | None
    time_major: bool


def unsupported(name: str, value: object, remedy: str) -> ValueError:
    return ValueError(f"{name}={value!r} is not supported. {remedy}")


class Extras(NamedTuple):
    """`LayerOptions`, checked. Its methods make the pieces that those options change."""

    input_rate: int | None = None
    stages: Sequence[Stage] = ()
    learn_edges: bool = False
    learn_gamma: bool = False
    degrade: DegradeOption = None
    output_dtype: torch.dtype | str | None = None
    time_major: bool = False

    @classmethod
    def of(cls, layer: object, options: Mapping[str, Any]) -> "Extras":
        own = [
            parameter.name for parameter in parameters_of(type(layer)) if parameter.kind is not parameter.VAR_KEYWORD
        ]
        known_keys(
            type(layer).__name__, options, [*(name for name in own if name not in options), *cls._fields], TypeError
        )
        extras = cls(**options)
        if not isinstance(extras.stages, list | tuple):
            raise TypeError(f"stages must be a list of stages, not {extras.stages!r}.")
        flag("learn_edges", extras.learn_edges)
        flag("learn_gamma", extras.learn_gamma)
        return extras

    def log(self, floor: float, epsilon: float = 0.0) -> Stage:
        return self._root(floor, epsilon, 1.0) if self.learn_gamma else Log(floor=floor, epsilon=epsilon)

    def decibels(self, top_db: float | None) -> list[Stage]:
        """Of powers from 1e-10 up, and no more than `top_db` below the item's peak."""
        decibels = self._root(1e-10, 0.0, 10 / math.log(10)) if self.learn_gamma else Decibels(floor=1e-10)
        return [decibels] if top_db is None else [decibels, LimitRange(number("top_db", top_db))]

    def _root(self, floor: float, epsilon: float, scale: float) -> Stage:
        return Root(0.0, box_cox=True, learn=True, per_band=True, floor=floor, epsilon=epsilon, scale=scale)

    def bank(self, design: str | BankDesign, n_bands: int, f_min: float, f_max: float, bins: np.ndarray) -> Filterbank:
        """As the ``filterbank`` argument, but other tools let filters be empty, or lie beyond the last bin."""
        full = NAMED_BANKS["mel"] | (NAMED_BANKS[design] if isinstance(design, str) else design)
        check_size(whole_number("The number of filters", n_bands), len(bins))
        if number("The lowest frequency", f_min) >= number("The highest frequency", f_max):
            raise ValueError(f"The lowest frequency, {f_min:g} Hz, must be below the highest, {f_max:g} Hz.")
        edges = SPACINGS[full["spacing"]](n_bands, f_min, f_max)
        return self.bank_on(full["shape"], edges, bins, equal_area=full["equal_area"])

    def bank_on(self, shape: str, edges: np.ndarray, bins: np.ndarray, **details: Any) -> Filterbank:
        return warn_of_empty_filters(EdgeFilterbank(shape, edges, bins, self.learn_edges, exact_start=True, **details))


documented(LayerOptions, Extras()._asdict())


def analysis_with(**options: Unpack[Options]) -> Analysis:
    """All before the filterbank, by the public options. Pre-emphasis is off unless they ask for it."""
    return make_analysis({**DEFAULTS, "preemphasis": 0.0, **options})


def fft_bins(analysis: Analysis) -> np.ndarray:
    return np.fft.rfftfreq(analysis.settings.n_fft, 1 / analysis.sample_rate)


def spread_bins(analysis: Analysis) -> np.ndarray:
    """The bins' frequencies as torchaudio and SpeechBrain take them, which differ for an odd size or rate."""
    return np.linspace(0, analysis.sample_rate // 2, analysis.settings.n_bins)


def call_window_function(function: Callable[..., Any], length: int, **options: Any) -> Any:
    """torch's window functions follow the default device and type, which may be ``meta`` and half."""
    default = torch.get_default_dtype()
    try:
        torch.set_default_dtype(torch.promote_types(default, torch.float32))
        with torch.device("cpu"):
            return function(length, **options)
    finally:
        torch.set_default_dtype(default)


def differs(ours: np.ndarray, theirs: Any, tolerance: float) -> bool:
    """Whether another tool's table is not ours, to within this share of its largest value."""
    values = theirs.detach().cpu().double().numpy() if isinstance(theirs, Tensor) else np.asarray(theirs)
    return values.shape != ours.shape or not np.abs(values - ours).max() <= tolerance * np.abs(ours).max()


def adopt_tables(
    own: Mapping[str, np.ndarray],
    adopt: Callable[[str, np.ndarray], None],
    state: dict[str, Any],
    prefix: str,
    errors: list[str],
) -> None:
    """Takes another tool's tables out of a checkpoint, and adopts those that are not our `own` in float32."""
    for name, ours in own.items():
        if (theirs := state.pop(prefix + name, None)) is None or theirs.is_meta:
            continue
        values = theirs.detach().cpu().double().numpy()
        try:
            if values.shape != ours.shape:
                raise ValueError(f"the checkpoint has shape {values.shape}, and this layer {ours.shape}")
            if not np.array_equal(values.astype(np.float32), ours.astype(np.float32)):
                adopt(name, values)
        except ValueError as error:
            errors.append(f"{prefix}{name}: {error}.")


def write_tables(tables: Mapping[str, np.ndarray], state: dict[str, Any], prefix: str, like: Tensor) -> None:
    """Into a ``state_dict``, so that the other tool can load it.

    Loaders that build a model on "meta" look for a parameter or a buffer behind each key, so they are shown none.
    """
    for name, values in {} if like.is_meta else tables.items():
        state[prefix + name] = torch.tensor(values.copy(order="C"), dtype=like.dtype, device=like.device)


class CompatLayer(BaseFrontEnd, internal=True):
    """Another tool's recipe, followed by the user's further stages."""

    _fixed_settings = frozenset(Extras._fields)

    def __init__(self, analysis: Analysis, filterbank: Filterbank, stages: Sequence[Stage], extras: Extras) -> None:
        if extras.learn_gamma and not (stages and isinstance(stages[0], Root)):
            raise unsupported(
                "learn_gamma", True, "It stands for the log, and these settings take none. Add a Root to stages."
            )
        if extras.time_major and isinstance(self, ForeignLayout):
            raise unsupported("time_major", True, f"{type(self).__name__} gives its own tool's layout. Leave it out.")
        # The last stages, which the user added to the tool's own.
        self._n_further_stages = len(extras.stages)
        super().__init__(
            analysis,
            filterbank,
            [*stages, *extras.stages],
            input_rate=extras.input_rate,
            degrade=extras.degrade,
            output_dtype=extras.output_dtype,
            time_major=extras.time_major,
        )

    def _default_arguments(self) -> dict[str, Any]:
        takes_options = self._is_ours and any(each.kind is each.VAR_KEYWORD for each in parameters_of(type(self)))
        return (Extras()._asdict() if takes_options else {}) | super()._default_arguments()

    def arguments(self) -> dict[str, Any]:
        # Save the resolved Degrade, so that new defaults cannot alter old files.
        return {name: self.degrade if name == "degrade" else value for name, value in super().arguments().items()}

    def _their_tables(self) -> Mapping[str, np.ndarray]:
        """The constants that the tool keeps in its checkpoints, by their names there."""
        return {}

    def _adopt_table(self, name: str, values: np.ndarray) -> None:
        """Takes other values for one of those. It raises ValueError if it cannot."""
        raise ValueError("the checkpoint's values are not those of this layer's arguments")

    def _adopt_window(self, values: np.ndarray) -> None:
        # A window that the user has made a parameter has a key of its own.
        if "window" in self._originals:
            self.register_table("window", values)

    def _adopt_filters(self, weights: np.ndarray) -> None:
        bank = self.filterbank
        if bank.offset is not None and differs(bank.fixed_weights(), weights, ROUNDING_OF_CHECKPOINTS):
            raise ValueError("with learn_edges, the filters must be the triangles of this layer's arguments")
        bank.adopt(weights)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        adopt_tables(self._their_tables(), self._adopt_table, state, prefix, errors=rest[-1])
        super()._load_from_state_dict(state, prefix, *rest)

    def __setattr__(self, name: str, value: Any) -> None:
        if (
            name == "resampler"
            and value is not None
            and (isinstance(self, ForeignLayout) or getattr(self, "pad", False))
        ):
            raise ValueError(
                f"{type(self).__name__} pads as its own tool does, so it takes no input_rate. "
                "Put torchcep.Resample before it."
            )
        super().__setattr__(name, value)


class OwnLayoutLayer(ForeignLayout, CompatLayer, internal=True):
    """Gives its features in its tool's layout, with its tool's padding."""

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        """The result for ``(batch, samples)``."""
        raise NotImplementedError

    def _in_own_layout(self, waveform: Tensor, lengths: Any) -> Tensor:
        with plain_operators():
            return self._shaped_like(self._arranged(*self._flat_batch(waveform, lengths)), waveform)

    def _frames_of(self, lengths: Tensor | None) -> Tensor | None:
        return None if lengths is None else self._count_frames(lengths)

    def stream(self) -> NoReturn:
        raise ValueError(
            f"{type(self).__name__} gives another tool's layout and padding, so it cannot stream. "
            "Use the plain front-end with the same features, from docs/compatibility.md."
        )
