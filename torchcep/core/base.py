"""What every front-end does: the fused operation, then the stages that did not fold into it."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._checks import flag
from .._files.paths import StrPath
from ..modules.base import BaseModule, is_customized
from ..modules.casting import checked_dtype
from ..ops.dispatch.backends import backend_to_restore, use_backend
from ..ops.dispatch.fused import fused
from ..ops.reference.sequences import first_frames, frame_numbers
from ..ops.runtime.modes import is_recording_for_elsewhere, needs_gradient
from ..ops.runtime.plain_operators import plain_operators
from ..ops.runtime.randomness import unless_inference
from ..ops.runtime.sizes import at_least
from ..ops.settings import ROOT, FrameCounter, Operands, Settings, as_floats, count_frames
from ..stages.base import Stage, frame_stride, lengths_after, run_stages
from ..stages.compose import Chain
from ..stages.compression import Root
from ..stages.degrade import Degrade, DegradeOption, bands_for, degrade_stage, prepare_recordings, run_degrade
from ..stages.filterbanks import Filterbank, JoinedFilterbank
from ..stages.fitted import FittedStage
from ..stages.inputs import announce_channels, flat_lengths, full_precision, whole_lengths
from ..stages.spec_augment import announce_padding
from .options import DEFAULTS, Analysis
from .plan import Plan, make_plan
from .prepared import PREPARED, PreparedCall, prepared_call
from .probes import check_streams_rightly
from .storage import save
from .stream import Stream
from .waveforms import check_layout, checked_samples

# Eighteen hours at 16 kHz. Twice as much would overflow the 32-bit sizes of some runtimes.
_MOST_EXPORTED_SAMPLES = 2**30


class BaseFrontEnd(BaseModule, internal=True):
    """The common type of `FrontEnd`, `Combined` and the `compat` layers. Build on those, not on this constructor.

    Shape:
        ``(..., samples)`` to ``(..., n_features, frames)``, or with `time_major` to ``(..., frames, n_features)``.
    """

    window: Tensor
    # Not among the stages, so that switching it on renames nothing in a state_dict. It may be set as the option is.
    degrade: Degrade | None
    _fixed_settings = frozenset({*DEFAULTS, "n_features", "n_mels"})
    _adjustable_settings = frozenset({"degrade", "dither", "output_dtype"})
    # These attributes only show the framing: calls read `_settings`.
    _SHOWN_SETTINGS = ("win_length", "hop_length", "n_fft")
    # False in a layer that takes or gives another tool's layout.
    _has_standard_layout = True
    # True too in such a layer, if it differs only in its padding.
    _has_features_before_frames = False
    # False where `_analyze` does more than the one fused operation that the plan describes.
    _is_one_fused_operation = True
    # False in a layer that takes int16 samples at their values, as its tool does.
    _scales_int16 = True
    time_major = False

    def __init__(
        self,
        analysis: Analysis,
        filterbank: Filterbank | JoinedFilterbank,
        stages: Sequence[Stage],
        *,
        extra_channels: int = 0,
        degrade: DegradeOption = None,
        output_dtype: torch.dtype | str | None = None,
        time_major: bool = False,
    ) -> None:
        super().__init__()
        if extra_channels:
            # Releases 0.1 and 0.2 show the argument, which only our own subclasses could use.
            raise ValueError("extra_channels must be 0: nothing would fill them. Add channels with a stage.")
        self._analysis, settings = analysis, analysis.settings
        self.sample_rate, self.dither, self.output_dtype = analysis.sample_rate, analysis.dither, output_dtype
        self.win_length, self.hop_length, self.n_fft = settings.win_length, settings.hop_length, settings.n_fft
        self.time_major = flag("time_major", time_major)
        self.register_table("window", analysis.scale * analysis.window)
        self.filterbank = filterbank
        self.degrade = None
        self.stages = Chain(*stages)
        if any(isinstance(stage, Degrade) for stage in self.stages.modules()):
            raise ValueError(
                "Degrade works on the filterbank's own energies, before any other stage. Pass it as degrade=."
            )
        self._n_channels = self._size_stages()
        self.n_features: int = self._n_channels
        self._settings = make_plan(list(stages), settings).settings
        self.degrade = degrade  # type: ignore[assignment]

    def _size_stages(self) -> int:
        """Binds the stages to what `_analyze` gives them, and returns the number of features."""
        return self.stages.bind(self.filterbank.n_bands)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._SHOWN_SETTINGS and "_settings" in self.__dict__ and value != getattr(self._settings, name):
            raise AttributeError(f"{name} is fixed once the front-end is built. Pass {name}={value!r} to build it.")
        if name == "degrade" and (value := degrade_stage(value)) is not None:
            value.train(self.training).to(self._table_marker.device)
            # Not at the first call, which may be compiled.
            prepare_recordings(value, self._settings, self.table("window"), self.sample_rate)
        elif isinstance(value, BaseModule) and "_settings" in self.__dict__ and not self._table_marker.is_meta:
            # A call checks the device of the front-end's own tables, and not of each part's.
            value.to(self._table_marker.device)
        super().__setattr__(name, value)

    @property
    def output_dtype(self) -> torch.dtype | None:
        """The features' type, whatever the input's; or None. It may be set."""
        return self._output_dtype

    @output_dtype.setter
    def output_dtype(self, dtype: torch.dtype | str | None) -> None:
        self._output_dtype = checked_dtype("output_dtype", dtype)

    def _device_and_cast(self) -> tuple[torch.device, torch.dtype]:
        placement = self._get_placement()
        # A loader may have left it on "meta", though the front-end runs on the CPU.
        return torch.device("cpu") if placement.is_meta else placement.device, placement.dtype

    def _most_probe_samples(self) -> int:
        return 2**19

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # The prepared calls would keep the tables' old memory alive.
        vars(self).pop(PREPARED, None)
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != PREPARED}

    def _plan(self) -> Plan:
        return make_plan([self.stages] if is_customized(self.stages) else list(self.stages), self._settings)

    def forward(self, waveform: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """The features: ``(..., n_features, frames)``, or ``(..., frames, n_features)`` if it is `time_major`.

        Args:
            waveform: ``(..., samples)``: floats, as a rule within [-1, 1]; or int16, which is divided by 32768.
            lengths: The samples of each item in a padded batch, in the shape ``(...)``. Frames past an item's end are
                0.
        """
        signal = self._flat_signal(waveform, keeps_int16=not self.dither)
        call = prepared_call(self, signal)
        borrow = call.borrows_lengths and not needs_gradient(signal)
        features = self._compute(signal, self._flat_lengths(waveform, lengths, borrow), call=call)
        return self._shaped_like(features, waveform)

    def _flat_batch(self, waveform: Tensor, lengths: Any) -> tuple[Tensor, Tensor | None]:
        """``(batch, samples)`` as floats, and its lengths."""
        return self._flat_signal(waveform), self._flat_lengths(waveform, lengths)

    def _flat_lengths(self, waveform: Tensor, lengths: Any, borrow: bool = False) -> Tensor | None:
        if waveform.ndim > 2 and self.training:
            announce_channels(self, waveform.shape[:-1])
        if lengths is None:
            check_layout(waveform)
            return None
        return flat_lengths(lengths, waveform, 1, "samples", borrow=borrow)

    def _compute(
        self, signal: Tensor, lengths: Tensor | None, unpadded: Tensor | None = None, call: PreparedCall | None = None
    ) -> Tensor:
        """``(batch, samples)`` to ``(batch, features, frames)``.

        A layer whose tool takes the features of padding too gives the items' `unpadded` lengths, for augmentation.
        """
        if (backend := backend_to_restore(self)) is not None:
            with use_backend(backend):
                return self._compute(signal, lengths, unpadded)
        call = prepared_call(self, signal) if call is None else call
        signal = self._dithered(signal) if self.dither else signal
        with full_precision(signal):
            # Only an eager call is ever prepared.
            if call.fused is not None or not is_recording_for_elsewhere():
                return self._features(call, signal, lengths, unpadded)
            with plain_operators():
                return self._exportable_features(call, signal, lengths, unpadded)

    def _dithered(self, signal: Tensor) -> Tensor:
        if not self.training or is_recording_for_elsewhere():
            return signal
        noise = unless_inference(torch.randn_like(signal, dtype=torch.float32))
        return signal + self.dither / self._analysis.scale * noise

    def _features(self, call: PreparedCall, signal: Tensor, lengths: Tensor | None, unpadded: Tensor | None) -> Tensor:
        plan, degrade, prepared_fused, tables, tail, _ = call
        operands = self._operands(plan, signal, lengths) if tables is None else Operands(signal, lengths, *tables)
        settings = plan.settings
        features = self._analyze(plan, operands, settings) if prepared_fused is None else prepared_fused(operands)
        if degrade is not None:
            features = self._degraded(degrade, features, operands, settings, unpadded)
        if unpadded is not None and self.training:
            announce_padding(plan.tail, count_frames(unpadded, settings))
        if tail is not None and features.numel():
            features = tail(features, lengths)
        elif plan.tail or degrade is not None:
            counter = FrameCounter(settings.hop_length, settings.count_offset)
            features = run_stages(plan.tail, features, lengths, counter, self.time_major)
        if features.shape[1] != self._n_channels:
            raise ValueError(
                f"The filterbank or a stage was replaced, and they now give {features.shape[1]} features, not "
                f"{self._n_channels}. Build a new front-end."
            )
        return features

    def _degraded(
        self, degrade: Degrade, energies: Tensor, operands: Operands, settings: Settings, unpadded: Tensor | None
    ) -> Tensor:
        lengths = operands.lengths
        own = lengths if unpadded is None else unpadded.clamp_max(operands.waveform.shape[1])
        bands = bands_for(degrade, operands, settings, self.sample_rate, own)
        if own is None or unpadded is None:
            return run_degrade(
                degrade, energies, lengths, bands, FrameCounter(settings.hop_length, settings.count_offset)
            )
        frames = count_frames(own, settings)
        return torch.where(frame_numbers(energies) < frames[:, None, None], degrade(energies, frames, bands), energies)

    def _exportable_features(
        self, call: PreparedCall, signal: Tensor, lengths: Tensor | None, unpadded: Tensor | None
    ) -> Tensor:
        """A graph cannot branch on having no frame or one. So it works on two spare frames, and drops them last."""
        settings, samples = self._settings, signal.shape[1]
        if lengths is None:
            lengths = torch.ones(signal.shape[0], dtype=torch.int64, device=signal.device) * samples
        spare = 2 * self.output_hop_length - min(settings.count_offset, 0)
        features = self._features(call, torch.nn.functional.pad(signal, (0, spare)), lengths, unpadded)
        counted = at_least(samples + settings.count_offset, 0)
        if settings.count_offset >= settings.hop_length:
            # No samples give no frames. The exporter would decide a comparison at once, so a quotient gives 0 or 1.
            counted = samples + settings.count_offset * (
                (samples + _MOST_EXPORTED_SAMPLES - 1) // _MOST_EXPORTED_SAMPLES
            )
        frames = lengths_after(self.stages, counted // settings.hop_length)
        return first_frames(features, frames)

    def _flat_signal(self, waveform: Tensor, keeps_int16: bool = False) -> Tensor:
        signal = checked_samples(waveform)
        if not self._scales_int16 and signal.dtype is torch.int16:
            signal = signal.float()
        signal = signal if keeps_int16 else as_floats(signal)
        marker = self._table_marker
        if not (signal.is_cpu and marker.is_cpu) and signal.device != marker.device:
            placement = self._get_placement()
            if placement.device != signal.device and not placement.is_meta:
                raise RuntimeError(
                    f"waveform is on {signal.device} and the front-end on {placement.device}. Move one with .to()."
                )
            self._bring_tables_to(signal.device)
        if (ndim := signal.ndim) == 1:
            signal = signal.unsqueeze(0)
        elif ndim > 2:
            signal = signal.reshape(math.prod(signal.shape[:-1]), signal.shape[-1])
        return signal

    def _operands(self, plan: Plan, signal: Tensor, lengths: Tensor | None) -> Operands:
        weights, spans = self.filterbank()
        exponents = None
        if plan.compression is not None and plan.settings.compression >= ROOT:
            exponents = plan.compression.exponents(weights.shape[0])
        return Operands(signal, lengths, self.window, weights, spans, exponents, plan.matrix()).in_one_precision()

    def _analyze(self, plan: Plan, operands: Operands, settings: Settings) -> Tensor:
        """All that comes before the plan's tail. A stream's `settings` differ from the plan's in their framing."""
        return fused(operands, settings)

    def _fused_calls(self, operands: Operands, settings: Settings) -> list[tuple[Operands, Settings]]:
        """The fused operations that `_analyze` runs, in the order in which it joins their channels."""
        return [(operands, settings)]

    def _n_analyzed(self, operands: Operands) -> int:
        """The channels that `_analyze` gives."""
        return (operands.weights if operands.matrix is None else operands.matrix).shape[0]

    def _gives_float32(self) -> bool:
        return self._output_dtype is None and self._get_placement().dtype is torch.float32

    def _shaped_like(self, features: Tensor, waveform: Tensor) -> Tensor:
        dtype = self._output_dtype
        if dtype is None and (cast := self._get_placement().dtype) is not torch.float32:
            # A model cast to half, and fed half or int16, needs half features.
            dtype = torch.promote_types(waveform.dtype, cast)
        if dtype is not None:
            features = features.to(dtype)
        if self.time_major:
            # This copies nothing where the kernel has written that order.
            features = features.transpose(1, 2).contiguous()
        if waveform.ndim <= 2:
            return features if waveform.ndim == 2 else features.squeeze(0)
        return features.view(*waveform.shape[:-1], *features.shape[1:])

    def output_lengths(self, lengths: Any) -> Any:
        """The number of frames for each number of samples: an int for an int, else a tensor.

        Args:
            lengths: In samples: an int, a list or a tensor.
        """
        frames = self._count_frames(whole_lengths(lengths))
        return int(frames) if isinstance(lengths, int) else frames

    def _count_frames(self, samples: Any) -> Any:
        return lengths_after(self.stages, count_frames(samples, self._settings))

    @property
    def output_hop_length(self) -> int:
        """The samples between output frames: `hop_length`, times the stride of any `Stack`."""
        return self.hop_length * frame_stride(self.stages)

    @property
    def edges(self) -> Tensor | None:
        """Today's ``bands + 2`` filter edges in Hz; None where the filters are not one bank on edges."""
        self._catch_up_with_placement()
        edges = self.filterbank.edges()
        return None if edges is None else edges.clone()

    @property
    def gamma(self) -> Tensor | None:
        """Today's root exponent or exponents, those of several roots in a row; None where there is no root."""
        gammas = [stage.gamma for stage in self.stages.modules() if isinstance(stage, Root)]
        if len(gammas) > 1:
            return torch.cat([gamma.reshape(-1) for gamma in gammas])
        return gammas[0].clone() if gammas else None

    @property
    def matrix(self) -> Tensor | None:
        """The matrix of the linear stages that fold into the fused operation, or None.

        That of several stages is their product, which is read-only.
        """
        self._catch_up_with_placement()
        plan = self._plan()
        matrix = plan.matrix()
        if matrix is None or len(plan.linear) == 1:
            return matrix
        # An edit of a copy would have no effect, and a tensor from inference mode refuses one.
        with torch.inference_mode():
            return matrix.to(self.window.dtype, copy=True)

    def _table_values(self, name: str) -> np.ndarray:
        if name == "matrix" and name not in self._originals and (linear := self._plan().linear):
            tables = [stage.table("matrix") for stage in reversed(linear)]
            return tables[0] if len(tables) == 1 else np.linalg.multi_dot(tables)
        return super()._table_values(name)

    def fit(self, batches: Iterable[Any]) -> Self:
        """Fits the stages that have stored statistics, and returns the front-end.

        Args:
            batches: Waveforms, or ``(waveforms, lengths)`` pairs. Each such stage reads them once, so pass a list or a
                ``DataLoader``.
        """
        stages = [stage for stage in self.stages.modules() if isinstance(stage, FittedStage)]
        if len(stages) > 1 and isinstance(batches, Iterator):
            raise TypeError(f"{len(stages)} stages must each read the batches. Pass a list or a DataLoader.")
        for place, stage in enumerate(stages):
            stage.fit_through(self, batches, bypassed=stages[place + 1 :])
        return self

    def stream(self) -> Stream:
        """A `Stream`, which takes audio in chunks and gives the same frames as one call would.

        Example:
            >>> import torchcep
            >>> stream = torchcep.MFCC().stream()
            >>> [stream.push(torch.zeros(320)).shape[1] for _ in range(3)], stream.flush().shape[1]
            ([0, 2, 2], 0)
        """
        check_streams_rightly(self)
        return self._new_stream()

    def _new_stream(self, n_stages: int | None = None) -> Stream:
        return Stream(self, n_stages)

    def save(self, path: StrPath) -> None:
        """Writes the recipe and the learned values to one safetensors file, which `torchcep.load` reads.

        It first builds the front-end again from those, and refuses unless a probe signal gets the same features.

        Args:
            path: The file, which is written whole or not at all.
        """
        save(self, path)
