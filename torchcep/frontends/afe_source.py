"""The AFE's 14 features, as a source."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..ops.dispatch.backends import can_call_native
from ..ops.dispatch.loops import masked
from ..ops.kernels.cpu.operations import afe_features
from ..ops.reference.afe.pipeline import Outputs, Pipeline
from ..ops.reference.afe.tables import BLOCKS_FOR_A_FRAME, N_FEATURES
from ..ops.runtime.modes import needs_plain_torch
from ..ops.settings import Operands, Settings, as_floats, count_frames


class AFESource(NamedTuple):
    """Of its operands' tables it has only the window, for the type of the result."""

    settings: Settings
    is_wideband: bool
    equalize: bool

    def n_channels(self) -> int:
        return N_FEATURES

    def operands(self, frontend: nn.Module, signal: Tensor, lengths: Tensor | None) -> Operands:
        tables: Any = frontend.window, None, None, None, None
        return Operands(as_floats(signal), lengths, *tables)

    def channels(self, operands: Operands, settings: Settings) -> Tensor:
        return (torch.compiler.disable(self._features) if torch.compiler.is_compiling() else self._features)(
            *operands[:3]
        )

    def _features(self, signal: Tensor, lengths: Tensor | None, window: Tensor) -> Tensor:
        frames, is_float32 = (
            count_frames(signal.shape[1], self.settings),
            torch.promote_types(signal.dtype, window.dtype) is torch.float32,
        )
        if signal.is_meta:
            features = signal.sum(1)[:, None, None].expand(-1, frames, N_FEATURES)
        elif is_float32 and can_call_native(rows := signal.to("cpu", torch.float32)):
            return placed_like(afe_features(rows, lengths, self.is_wideband, self.equalize), signal, window)
        else:
            features = torch.cat([piece.features for piece in self.pieces(signal, lengths)], 1)[: len(signal), :frames]
        counts = None if lengths is None else count_frames(lengths, self.settings)
        return masked(placed_like(features.mT, signal, window), counts)

    def pieces(self, signal: Tensor, lengths: Tensor | None) -> Iterator[Outputs]:
        """At least one, even for audio too short for a frame. Nothing that is final depends on the zeros added."""
        if needs_plain_torch():
            raise RuntimeError(
                "The AFE decides on the host, so it cannot be exported, traced or used under torch.func."
            )
        hop = self.settings.hop_length
        rows = masked(signal[:, None], lengths)[:, 0].cpu()
        padding = 0, max(signal.shape[1] // hop, BLOCKS_FOR_A_FRAME) * hop - signal.shape[1], 0, int(len(signal) == 0)
        return Pipeline(self.is_wideband, self.equalize).pieces(nn.functional.pad(rows, padding))

    def advance(self, operands: Operands, settings: Settings, state: Pipeline | None) -> tuple[Tensor, Pipeline | None]:
        held, hop = operands.waveform, settings.hop_length
        frames = count_frames(held.shape[1], settings)
        features = held.new_zeros(len(held), frames, N_FEATURES)
        if features.numel():
            # The pipeline has seen all but the last block that each new frame needs.
            seen = 0 if state is None else BLOCKS_FOR_A_FRAME - 1
            state = state or Pipeline(self.is_wideband, self.equalize)
            blocks = held[:, -settings.left_padding :][:, seen * hop : (frames + BLOCKS_FOR_A_FRAME - 1) * hop]
            features = torch.cat([piece.features for piece in state.pieces(blocks.cpu())], 1)
        return placed_like(features.mT, held, operands.window), state


def placed_like(values: Tensor, signal: Tensor, window: Tensor) -> Tensor:
    dtype = torch.promote_types(signal.dtype, window.dtype)
    return values.to(signal.device, dtype, copy=True, memory_format=torch.contiguous_format)
