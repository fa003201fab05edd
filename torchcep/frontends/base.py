"""What every front-end does: the fused operation, then the stages that did not fold into it."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._files import StrPath
from ..ops.dispatch import FusedWithFixedTables, fused
from ..ops.settings import NONE, ROOT, Operands, Settings, count_frames
from ..stages.base import LinearStage, Stage, run_stages
from ..stages.block import Block
from ..stages.compose import Chain
from ..stages.compression import Compression, Root
from ..stages.filterbanks import Filterbank, JoinedFilterbank
from ..stages.fitted import FittedStage
from ..stages.inputs import flat_lengths, full_precision, whole_lengths
from .options import Analysis
from .storage import save
from .stream import Stream
from .waveforms import float_samples


class BaseFrontEnd(Block):
    """The common type of `FrontEnd`, `Combined` and the `compat` layers. Build on those, not on this constructor.

    Shape:
        ``(..., samples)`` to ``(..., n_features, frames)``.
    """

    window: Tensor
    matrix: Tensor | None

    def __init__(
        self,
        analysis: Analysis,
        filterbank: Filterbank | JoinedFilterbank,
        stages: Sequence[Stage],
        *,
        extra_channels: int = 0,
    ) -> None:
        super().__init__()
        self._analysis = analysis
        self.sample_rate, self.dither = analysis.sample_rate, analysis.dither
        self.win_length, self.hop_length, self.n_fft = analysis.settings[:3]
        self.register_table("window", analysis.window)
        self.filterbank = filterbank
        self.stages = Chain(*stages)
        for stage in self.stages.modules():
            if isinstance(stage, Compression) and stage.inherits_floor:
                stage.floor, stage.inherits_floor = analysis.settings.floor, False
        n_channels = self._fold(stages, filterbank.n_bands)
        self.n_features: int = Chain(*self._unfused()).bind(n_channels + extra_channels)

    def _fold(self, stages: Sequence[Stage], n_channels: int) -> int:
        """Takes a leading compression, and the linear stages after it, into the fused operation."""
        self._settings, self._n_fused, matrix = self._analysis.settings._replace(compression=NONE), 0, None
        if stages and isinstance(first := stages[0], Compression) and type(first).transform is Compression.transform:
            first.bind(n_channels)
            self._settings, self._n_fused = self._settings._replace(compression=first.compression, floor=first.floor), 1
        for stage in stages[self._n_fused :]:
            if not isinstance(stage, LinearStage) or type(stage).transform is not LinearStage.transform:
                break
            n_channels = stage.bind(n_channels)
            matrix = stage.table("matrix") if matrix is None else stage.table("matrix") @ matrix
            self._n_fused += 1
        if matrix is None:
            self.register_buffer("matrix", None)
        else:
            self.register_table("matrix", matrix)
        return n_channels

    def _unfused(self) -> list[Stage]:
        return list(self._modules["stages"])[self._n_fused :]  # type: ignore[call-overload]

    def forward(self, waveform: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """`lengths` counts each item's samples in a padded batch; frames past an item's end are 0."""
        signal = self._flat_signal(waveform)
        counts = None if lengths is None else flat_lengths(lengths, waveform, 1, "samples")
        compute = self._exportable_features if torch.compiler.is_exporting() else self._features
        with full_precision(signal):
            features = compute(signal, counts)
        return self._shaped_like(features, waveform)

    def _features(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        features = self._analyse(signal, self._settings, lengths)
        if stages := self._unfused():
            frames = None if lengths is None else count_frames(lengths, self._settings)
            features = run_stages(stages, features, frames, self.n_features)
        return features

    def _exportable_features(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        """A graph cannot branch on having no frame or one. So it works on two spare frames, and drops them last."""
        settings, samples = self._settings, signal.shape[1]
        if lengths is None:
            lengths = torch.ones(signal.shape[0], dtype=torch.int64, device=signal.device) * samples
        features = self._features(
            torch.nn.functional.pad(signal, (0, 2 * settings.hop_length - min(settings.extra, 0))), lengths
        )
        frames = torch.sym_max(samples + settings.extra, 0) // settings.hop_length
        return features.index_select(2, torch.arange(frames, device=signal.device))

    def _flat_signal(self, waveform: Tensor) -> Tensor:
        # Module.__getattr__ is slow enough to show on a short clip, hence the dictionaries.
        signal = float_samples(waveform, self._buffers["window"].device)  # type: ignore[union-attr]
        if signal.ndim == 1:
            signal = signal.unsqueeze(0)
        elif signal.ndim > 2:
            signal = signal.reshape(math.prod(signal.shape[:-1]), signal.shape[-1])
        if self.dither and self.training:
            signal = signal + self.dither * torch.randn_like(signal, dtype=torch.float32)
        return signal

    def _operands(self, signal: Tensor, lengths: Tensor | None) -> Operands:
        buffers: dict[str, Any] = self._buffers
        weights, spans = self._modules["filterbank"].forward()  # type: ignore[union-attr]
        exponents = None
        if self._settings.compression >= ROOT:
            exponents = self.stages[0].exponents(weights.shape[0])  # type: ignore[operator]
        return Operands(signal, lengths, buffers["window"], weights, spans, exponents, buffers["matrix"])

    def _analyse(self, signal: Tensor, settings: Settings, lengths: Tensor | None = None) -> Tensor:
        return fused(self._operands(signal, lengths).promoted(), settings)

    def _chunk_analyser(self, signal: Tensor) -> Callable[[Tensor, Settings], Tensor]:
        """Stands for `_analyse` on signals like this one, with today's learned values."""
        return FusedWithFixedTables(self._operands(signal, None).promoted(), self._settings)

    def _shaped_like(self, features: Tensor, waveform: Tensor) -> Tensor:
        if self._cast_to is not torch.float32:
            # A model cast to half, and fed half or int16, needs half features.
            features = features.to(torch.promote_types(waveform.dtype, self._cast_to))
        if waveform.ndim <= 2:
            return features if waveform.ndim == 2 else features.squeeze(0)
        return features.view(*waveform.shape[:-1], *features.shape[1:])

    def output_lengths(self, lengths: Any) -> Any:
        """The number of frames for each number of samples: an int for an int, else a tensor."""
        frames = count_frames(whole_lengths(lengths), self._settings)
        return int(frames) if isinstance(lengths, int) else frames

    @property
    def edges(self) -> Tensor | None:
        """Today's ``bands + 2`` filter edges in Hz; None where the filters are not one bank on edges."""
        edges = self.filterbank.edges()
        return None if edges is None else edges.clone()

    @property
    def gamma(self) -> Tensor | None:
        """Today's root exponent or exponents, those of several roots in a row; None where there is no root."""
        gammas = [stage.gamma for stage in self.stages.modules() if isinstance(stage, Root)]
        if len(gammas) > 1:
            return torch.cat([gamma.reshape(-1) for gamma in gammas])
        return gammas[0].clone() if gammas else None

    def fit(self, batches: Iterable[Any]) -> Self:
        """Fits the stages with stored statistics, on waveforms or ``(waveforms, lengths)`` pairs.

        Each such stage reads the batches once.
        """
        stages = [stage for stage in self.stages.modules() if isinstance(stage, FittedStage)]
        if len(stages) > 1 and isinstance(batches, Iterator):
            raise TypeError(f"{len(stages)} stages must each read the batches. Pass a list or a DataLoader.")
        for place, stage in enumerate(stages):
            stage.fit_through(self, batches, bypassed=stages[place + 1 :])
        return self

    def stream(self) -> Stream:
        """An object that takes audio in chunks, and gives the same frames as one call would."""
        return Stream(self, self._unfused())

    def save(self, path: StrPath) -> None:
        """Writes the recipe and the learned values to one safetensors file, which `torchcep.load` reads."""
        save(self, path)
