"""One utterance of a stream in C++: the fused operation and a tail, or a tail alone, in one call for each chunk."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...settings import Operands, Settings
from ...specs import steps
from . import native
from .graph import graph_of

# Of what a pickle holds. Raise it when that changes, the order of the C++'s ring buffers included.
STATE_VERSION = 2


class Analysis(NamedTuple):
    """A stream's fused operation. It gives frame t once there are ``t * hop_length + reach`` samples."""

    operands: Operands
    settings: Settings
    reach: int


class NativeStream:
    """Its state is two tensors and a count, so it can be copied and pickled, and go on on another processor.

    It takes samples if it has an `analysis`, and else frames. `n_in` channels go into the `tail`, whose frames come
    `lookahead` input frames late.
    """

    def __init__(
        self,
        analysis: Analysis | None,
        tail: steps.Series,
        tables: Sequence[Tensor],
        *,
        batch: int,
        n_in: int,
        lookahead: int,
        time_major: bool = False,
    ) -> None:
        self.lookahead, self.stride, self.time_major = lookahead, steps.stride_of(tail), time_major
        self._analysis, self._tail, self._tables = analysis, tail, list(tables)
        self._batch, self._n_in, self._pushed = batch, n_in, 0
        self._held, self._memory = (
            torch.zeros(batch, size, dtype=torch.float32, device="cpu") for size in self._open()
        )

    def _copies_of_tables(self) -> dict[str, Any]:
        """The C++ keeps the addresses of its tensors, so nobody else may hold them, who could change or move them."""
        analysis = self._analysis
        if analysis is not None:
            operands = analysis.operands._replace(waveform=analysis.operands.waveform[:0, :0])
            analysis = analysis._replace(operands=operands.map(_private_copy))
        return {"_analysis": analysis, "_tables": [_private_copy(table).float() for table in self._tables]}

    def _open(self) -> list[int]:
        """Makes the C++ side, and returns the sizes of an item's held samples and of its tail's memory."""
        vars(self).update(self._copies_of_tables())
        operands, settings, reach = self._analysis or ((), None, 0)
        graph = graph_of(self._tail, self._n_in, False).native if self._tail.parts else None
        self._native, *sizes = native.kernel.make_stream(
            settings, operands, reach, graph, self._tables, self.lookahead, self.time_major
        )
        return sizes

    def push_chunk(self, chunk: Tensor, items: tuple[int, ...], last: bool) -> Tensor:
        """Takes float32 or int16. Returns ``(*items, channels, frames)``, with the last two swapped if time-major."""
        result = native.kernel.push(self._native, items, self._pushed, self._held, self._memory, chunk, last)
        self._pushed += chunk.shape[-1]
        return result

    def push(self, frames: Tensor | None, last: bool) -> Tensor | None:
        """For a tail alone, as a link among the streams of stages. None stands for no frames."""
        frames = self._held.new_empty(self._batch, self._n_in, 0) if frames is None else frames.float()
        result = self.push_chunk(frames, (self._batch,), last)
        return result if result.numel() else None

    def __getstate__(self) -> dict[str, Any]:
        """Holds copies, since torch.multiprocessing moves the tensors that it sends into shared memory."""
        state = {name: value for name, value in vars(self).items() if name != "_native"}
        buffers = {"_held": self._held.clone(), "_memory": self._memory.clone()}
        return {**state, **self._copies_of_tables(), **buffers, "_version": STATE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["_version"] > STATE_VERSION:
            raise ValueError("This stream was pickled within an utterance by a newer torchcep. Upgrade to open it.")
        if native.missing is not None:
            raise RuntimeError(f"This stream was pickled within an utterance, and cannot go on: {native.missing}.")
        vars(self).update(state, _held=_private_copy(state["_held"]), _memory=_private_copy(state["_memory"]))
        self._open()


def _private_copy(tensor: Tensor) -> Tensor:
    # A loader may have mapped it to another device.
    return tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
