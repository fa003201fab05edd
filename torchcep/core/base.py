"""What every front-end does: samples, then any resampler, then sources, then stages, then the layout."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from .._checks import flag
from .._files.paths import StrPath
from ..modules import changes
from ..modules.arguments import Call
from ..modules.base import BaseModule, is_customized
from ..modules.casting import HALF_TYPES, checked_dtype
from ..ops.dispatch.backends import backend_of_first_pass, is_ordinary_call
from ..ops.runtime.modes import is_recording_for_elsewhere, is_recording_graph, needs_gradient
from ..ops.runtime.randomness import unless_inference
from ..ops.runtime.torch_internals import has_hooks
from ..ops.settings import NONE, as_floats, count_frames, replaced
from ..stages.base import Stage
from ..stages.compose import Chain
from ..stages.compression import Root
from ..stages.degrade import Degrade, DegradeOption, degrade_stage, degraded, prepare_recordings
from ..stages.filterbanks import Filterbank, JoinedFilterbank
from ..stages.fitted import FittedStage
from ..stages.inputs import announce_channels, flat_lengths, full_precision, whole_lengths
from ..stages.kinds import is_idle
from ..stages.scheduler import frame_stride, lengths_after
from ..stages.spec_augment import announce_padding
from .options import DEFAULTS, Analysis
from .plan import Plan
from .probes import check_streams_rightly
from .recording import recorded
from .resampling import Resample, checked_rates
from .sources import Bands, Source, joined
from .storage import save
from .stream import Stream
from .waveforms import check_layout, checked_samples, flattened

# Runs a plan's tail on the sources' channels, given the lengths.
RunTail = Callable[[Plan, Tensor, Tensor | None], Tensor]


class BaseFrontEnd(BaseModule, internal=True):
    """The common type of `FrontEnd`, `Combined` and the `compat` layers. Build on those, not on this constructor.

    Shape:
        ``(..., samples)`` to ``(..., n_features, frames)``, or with `time_major` to ``(..., frames, n_features)``.
    """

    window: Tensor
    # Not among the stages, so that switching it on renames nothing in a state_dict. It may be set as the option is.
    degrade: Degrade | None
    # There is one where `input_rate` is not `sample_rate`.
    resampler: Resample | None
    _fixed_settings = frozenset({*DEFAULTS, "n_features", "n_mels"})
    _adjustable_settings = frozenset({"degrade", "dither", "input_rate", "output_dtype"})
    # These attributes only show the framing: calls read `_settings`.
    _SHOWN_SETTINGS = ("win_length", "hop_length", "n_fft")
    _kept_in_pickles = frozenset({"dither", "n_features", "_n_channels", "_output_dtype"})
    # The stamp and the submodules for which it was made, the plan, and those submodules that had hooks.
    _kept_plan: tuple[object, object, Plan, list[torch.nn.Module]] | None = None
    # False in a layer that takes int16 samples at their values, as its tool does.
    _scales_int16 = True

    def __init__(
        self,
        analysis: Analysis,
        filterbank: Filterbank | JoinedFilterbank | None,
        stages: Sequence[Stage],
        *,
        input_rate: int | None = None,
        degrade: DegradeOption = None,
        output_dtype: torch.dtype | str | None = None,
        time_major: bool = False,
    ) -> None:
        super().__init__()
        self._analysis, settings = analysis, analysis.settings
        self.sample_rate, self.dither, self.output_dtype = analysis.sample_rate, analysis.dither, output_dtype
        self.win_length, self.hop_length, self.n_fft = settings.win_length, settings.hop_length, settings.n_fft
        self.time_major = flag("time_major", time_major)
        self.register_table("window", analysis.scale * analysis.window)
        self.filterbank: Any = filterbank
        self.degrade = None
        self.stages = Chain(*stages)
        if any(isinstance(stage, Degrade) for stage in self.stages.modules()):
            raise ValueError(
                "Degrade works on the filterbank's own energies, before any other stage. Pass it as degrade=."
            )
        self._settings = replaced(settings, compression=NONE)
        sources, tail = self._sources(self._bands(), list(stages), may_fold=False)
        n_in = sum(source.n_channels() for source in sources)
        self._n_channels = (self.stages if len(tail) == len(stages) else Chain(*tail)).bind(n_in)
        self.n_features: int = self._n_channels
        self.degrade = degrade  # type: ignore[assignment]
        self.input_rate = input_rate

    def forward(self, waveform: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """The features: ``(..., n_features, frames)``, or ``(..., frames, n_features)`` if it is `time_major`.

        Args:
            waveform: ``(..., samples)``: floats, as a rule within [-1, 1]; or int16, which is divided by 32768.
            lengths: The samples of each item in a padded batch, in the shape ``(...)``. Frames past an item's end are
                0.
        """
        plan, signal = self._plan(), self._flat_signal(waveform, keeps_int16=not self.dither)
        lengths = self._flat_lengths(waveform, lengths, copy=not plan.is_one_launch)
        if self.resampler is not None:
            signal, lengths = self._resampled(signal, lengths)
        return self._shaped_like(self._compute(signal, lengths, plan=plan), waveform)

    def _compute(
        self,
        signal: Tensor,
        lengths: Tensor | None,
        unpadded: Tensor | None = None,
        plan: Plan | None = None,
        run_tail: RunTail = Plan.run_tail,
    ) -> Tensor:
        """``(batch, samples)`` to ``(batch, features, frames)``, in full precision and on the right back end.

        A layer whose tool takes the features of padding too gives the items' `unpadded` lengths, for augmentation.
        """
        plan, signal = plan or self._plan(), self._dithered(signal) if self.dither else signal
        if is_ordinary_call():
            return self._features(plan, run_tail, unpadded, signal, lengths)
        with backend_of_first_pass(self), full_precision(signal):
            if not is_recording_for_elsewhere():
                return self._features(plan, run_tail, unpadded, signal, lengths)
            features_of = functools.partial(self._features, plan, run_tail, unpadded)
            return recorded(features_of, signal, lengths, self._settings, self.stages)

    def _features(
        self, plan: Plan, run_tail: RunTail, unpadded: Tensor | None, signal: Tensor, lengths: Tensor | None
    ) -> Tensor:
        channels = []
        for source in plan.sources:
            operands = source.operands(self, signal, lengths)
            if lengths is not None and plan.is_one_launch and needs_gradient(*operands) and not is_recording_graph():
                # Backward reads the lengths again, and the caller may have changed its own by then.
                operands = replaced(operands, lengths=lengths.clone())
            channels.append(source.channels(operands, source.settings))
        features = joined(channels)
        if plan.degrade is not None:
            operands = operands if len(channels) == 1 else plan.bands.operands(self, signal, lengths)
            features = degraded(plan.degrade, features, operands, plan.settings, self.sample_rate, unpadded)
        if unpadded is not None and self.training:
            announce_padding(plan.tail, count_frames(unpadded, plan.settings))
        features = run_tail(plan, features, lengths)
        if features.shape[1] != self._n_channels:
            raise ValueError(
                f"The filterbank or a stage was replaced, and they now give {features.shape[1]} features, not "
                f"{self._n_channels}. Build a new front-end."
            )
        return features

    def _plan(self) -> Plan:
        """It is kept until any module of ours changes. A replica has other submodules, and so makes its own."""
        if is_recording_graph():
            return self._new_plan()
        kept, stamp = self._kept_plan, changes.stamp
        if kept is None or kept[0] is not stamp or kept[1] is not self._modules or not all(map(has_hooks, kept[3])):
            hooked = [each for each in self.modules() if each is not self and has_hooks(each)]
            kept = vars(self)["_kept_plan"] = stamp, self._modules, self._new_plan(), hooked
        return kept[2]

    def _clean_plan(self) -> Plan:
        """That of a call with no `Degrade`, such as a stream's."""
        return plan if (plan := self._plan()).degrade is None else self._new_plan(may_degrade=False)

    def _new_plan(self, may_degrade: bool = True) -> Plan:
        degrade = self.degrade if may_degrade and self.degrade is not None and not is_idle(self.degrade) else None
        stages: list[Stage] = [self.stages] if is_customized(self.stages) else list(self.stages)
        bands = self._bands()
        sources, tail = self._sources(bands, stages, may_fold=degrade is None)
        bands = next((each for each in sources if isinstance(each, Bands) and each.filters is bands.filters), bands)
        tail = [stage for stage in tail if not is_idle(stage)]
        if self.time_major and not tail and degrade is None and len(sources) == 1 and sources[0] is bands:
            sources = [bands.changed(time_major=True)]
        return Plan(bands, sources, degrade, tail, self.time_major)

    def _bands(self) -> Bands:
        bank = self.filterbank
        # Calling a module costs a microsecond, which shows on a short clip.
        filters = bank if is_customized(bank) else bank.forward
        return Bands(self._settings, filters, getattr(bank, "n_bands", 0))

    def _sources(self, bands: Bands, stages: list[Stage], may_fold: bool) -> tuple[Sequence[Source], list[Stage]]:
        """The sources, given the filterbank's plain `bands`; and the stages that follow them."""
        if may_fold:
            bands, stages = bands.folding([stage for stage in stages if not is_idle(stage)])
        return [bands], stages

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
    def input_rate(self) -> int:
        """The rate of the audio that it takes, in Hz. It may be set, also in a trained front-end."""
        return self.sample_rate if self.resampler is None else self.resampler.orig_rate

    @input_rate.setter
    def input_rate(self, rate: int | None) -> None:
        if rate is None or checked_rates(input_rate=rate, sample_rate=self.sample_rate)[0] == self.sample_rate:
            self.resampler = None
        else:
            self.resampler = Resample(rate, self.sample_rate).train(self.training)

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
        # The plan would keep the tables' old memory alive.
        self._kept_plan = None
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_kept_plan"}

    @classmethod
    def _call_to_rebuild(cls, call: Call) -> Call:
        args, kwargs = call
        return [each for each in args if not isinstance(each, Degrade)], kwargs | {
            "degrade": False
        } if "degrade" in kwargs else kwargs

    def _flat_batch(self, waveform: Tensor, lengths: Any) -> tuple[Tensor, Tensor | None]:
        """``(batch, samples)`` as floats at `sample_rate`, and its lengths."""
        return self._resampled(self._flat_signal(waveform), self._flat_lengths(waveform, lengths))

    def _resampled(self, signal: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if (resampler := self.resampler) is None:
            return signal, lengths
        # Half audio would come back rounded.
        signal = signal.float() if signal.dtype in HALF_TYPES else signal
        if lengths is None:
            return resampler(signal), None
        lengths = flat_lengths(lengths, signal, 1, "samples")
        return resampler(signal, lengths), resampler.output_lengths(lengths)

    def _flat_lengths(self, waveform: Tensor, lengths: Any, copy: bool = True) -> Tensor | None:
        if waveform.ndim > 2 and self.training:
            announce_channels(self, waveform.shape[:-1])
        if lengths is None:
            check_layout(waveform)
            return None
        return flat_lengths(lengths, waveform, 1, "samples", copy=copy)

    def _dithered(self, signal: Tensor) -> Tensor:
        if not self.training or is_recording_for_elsewhere():
            return signal
        noise = unless_inference(torch.randn_like(signal, dtype=torch.float32))
        return signal + self.dither / self._analysis.scale * noise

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
        return signal if signal.ndim == 2 else flattened(signal)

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
        samples = whole_lengths(lengths)
        frames = self._count_frames(samples if self.resampler is None else self.resampler.output_lengths(samples))
        return int(frames) if isinstance(lengths, int) else frames

    def _count_frames(self, samples: Any) -> Any:
        return lengths_after(self.stages, count_frames(samples, self._settings))

    @property
    def output_hop_length(self) -> int:
        """The samples between output frames, at `sample_rate`: `hop_length`, times the stride of any `Stack`."""
        return self.hop_length * frame_stride(self.stages)

    @property
    def edges(self) -> Tensor | None:
        """Today's ``bands + 2`` filter edges in Hz; None where the filters are not one bank on edges."""
        self._catch_up_with_placement()
        edges = None if self.filterbank is None else self.filterbank.edges()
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
        bands = self._clean_plan().bands
        matrix = bands.matrix()
        if matrix is None or len(bands.linear) == 1:
            return matrix
        # An edit of a copy would have no effect, and a tensor from inference mode refuses one.
        with torch.inference_mode():
            return matrix.to(self.window.dtype, copy=True)

    def _table_values(self, name: str) -> np.ndarray:
        if name == "matrix" and name not in self._originals and (linear := self._clean_plan().bands.linear):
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
        return Stream(self)

    def save(self, path: StrPath) -> None:
        """Writes the recipe and the learned values to one safetensors file, which `torchcep.load` reads.

        It first builds the front-end again from those, and refuses unless a probe signal gets the same features.

        Args:
            path: The file, which is written whole or not at all.
        """
        save(self, path)
