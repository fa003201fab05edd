"""One utterance of a stream, with the fused operation and a tail run by one call for each chunk."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import steps
from ..cpu import native
from ..settings import Operands, Settings
from .graph import graph_of
from .launching import addresses, checked_floats

# Of the C++ side's memory, which a pickle holds. Raise it when that layout changes.
_STATE_VERSION = 1


class NativeStream:
    """Its state is two tensors and a count, so it can be copied and pickled, and go on on another processor.

    The fused operation gives frame t once there are ``t * hop_length + reach`` samples. The steps of the `tail` give
    theirs `lookahead` frames later.
    """

    def __init__(
        self,
        operands: Operands,
        settings: Settings,
        reach: int,
        tail: tuple[steps.Node, ...],
        tables: Sequence[Tensor],
        lookahead: int,
    ) -> None:
        self._batch, self._pushed, self._version = operands.waveform.shape[0], 0, _STATE_VERSION
        # The C++ keeps their addresses, so no one else may move them.
        operands = operands._replace(waveform=operands.waveform[:0, :0]).map(lambda tensor: tensor.detach().clone())
        self._operands, self._tables = operands, [table.detach().float().clone() for table in tables]
        self._settings, self._reach, self._tail, self._lookahead = settings, reach, tail, lookahead
        self._held, self._memory = (operands.window.new_zeros(self._batch, size) for size in self._open())

    def _open(self) -> list[int]:
        """Makes the C++ side, and returns the floats of an item's held samples and of its memory."""
        self._operands = native.checked(self._operands, self._settings)
        self._n_out, graph, tables = self._operands.output_shape(self._settings)[1], None, []
        if self._tail:
            graph = graph_of(steps.Series(self._tail), self._n_out, False)
            self._tables = checked_floats(self._tables, graph.shapes)
            self._n_out, tables = graph.n_out, self._tables + graph.constants
        stream, *sizes = native.kernel.make_stream(
            self._settings,
            native.tables_of(self._operands),
            graph and graph.native,
            addresses(tables),
            self._reach,
            self._lookahead,
        )
        self._native = stream, tables
        return sizes

    def push(self, chunk: Tensor, shape: tuple[int, ...], last: bool) -> Tensor:
        """`chunk` is a contiguous CPU tensor, of float32 or int16, whose items lie in this `shape`."""
        count, pushed, hop = chunk.shape[-1], self._pushed, self._settings.hop_length
        early = hop - self._reach - self._lookahead * hop
        total = pushed + count
        frames = max(total + (self._settings.count_offset if last else early), 0) // hop if total else 0
        frames -= max(pushed + early, 0) // hop
        result = self._held.new_empty((*shape, self._n_out, frames))
        native.kernel.push(
            self._native[0],
            self._batch,
            pushed,
            self._held.data_ptr(),
            self._memory.data_ptr(),
            chunk.data_ptr(),
            count,
            chunk.dtype is torch.int16,
            last,
            result.data_ptr(),
            frames,
            native.selected,
            torch.get_num_threads(),
        )
        self._pushed = total
        return result

    def __getstate__(self) -> dict[str, Any]:
        """Holds copies: torch.multiprocessing moves the tensors that it sends, and the C++ keeps our addresses."""
        return {
            **{name: value for name, value in vars(self).items() if name != "_native"},
            "_operands": self._operands.map(Tensor.clone),
            "_tables": [table.clone() for table in self._tables],
            "_held": self._held.clone(),
            "_memory": self._memory.clone(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["_version"] != _STATE_VERSION:
            raise ValueError("This stream was pickled within an utterance by a newer torchcep. Upgrade to open it.")
        if native.missing is not None:
            raise RuntimeError(f"This stream was pickled within an utterance, and cannot go on: {native.missing}.")
        vars(self).update(state)
        # A loader may have mapped them to another device. Copies are also nobody else's to move.
        self._operands = self._operands.map(lambda tensor: tensor.to("cpu", copy=True))
        self._tables = [table.to("cpu", copy=True) for table in self._tables]
        shapes = [(self._batch, size) for size in self._open()]
        self._held, self._memory = checked_floats([self._held.cpu().clone(), self._memory.cpu().clone()], shapes)
