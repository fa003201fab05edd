"""Changing the sample rate, of whole clips and of streams."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import MAX_RATIO_OF_RATES, checked_rate
from ..modules.base import BaseModule
from ..modules.casting import HALF_TYPES
from ..modules.pickling import Versioned
from ..ops.dispatch.backends import backend_of_first_pass, is_ordinary_call
from ..ops.dispatch.loops import resampled_stretch
from ..ops.dispatch.operations import run
from ..ops.reference.resampling import FilterShape, usual_filter
from ..ops.runtime.plain_operators import plain_operators
from ..ops.settings import in_type_of
from ..ops.specs.signals import Resampling
from ..stages.flow import Flow, Memory, with_history
from ..stages.inputs import flat_lengths, full_precision, whole_lengths
from .waveforms import check_layout, flattened, float_samples, refuse_export_of_stream


def checked_rates(**rates: object) -> tuple[int, int]:
    """Two rates, by their arguments' names."""
    rate, new_rate = (checked_rate(value, name) for name, value in rates.items())
    if max(rate, new_rate) > MAX_RATIO_OF_RATES * min(rate, new_rate):
        raise ValueError(
            f"{rate} Hz and {new_rate} Hz are more than {MAX_RATIO_OF_RATES} times apart, which is the limit."
        )
    return rate, new_rate


def _computable(signal: Tensor) -> Tensor:
    return signal.float() if signal.dtype in HALF_TYPES else signal


def _shaped_like(result: Tensor, waveform: Tensor) -> Tensor:
    result = result.reshape(*waveform.shape[:-1], result.shape[1])
    return result.to(waveform.dtype) if waveform.dtype in HALF_TYPES else result


class ResamplingState:
    """One utterance of a stream. It holds the last `taps` samples, or zeros before the first."""

    def __init__(self, shape: FilterShape, table: Tensor, signal: Tensor) -> None:
        self.shape, self.table, self.pushed, self.given = shape, table.detach().clone(), 0, 0
        self.held = _computable(signal).new_zeros(len(signal), shape.taps)

    def advance(self, signal: Tensor, last: bool) -> Tensor:
        """Takes ``(batch, samples)``, and returns the outputs that are now final."""
        shape, held = self.shape, torch.cat([self.held, signal.detach()], 1)
        pushed, start = self.pushed + signal.shape[1], self.given * shape.down - (self.pushed - shape.taps) * shape.up
        given = shape.outputs_of(pushed if last else max(pushed - shape.lookahead, 0))
        result = resampled_stretch(held, in_type_of(held, self.table), shape, start, given - self.given)
        self.held, self.pushed, self.given = held[:, -shape.taps :].clone(), pushed, given
        return result


class ResampleStream(Versioned):
    """Resamples audio that arrives in chunks. It has no gradients, and a copy or a pickle goes on by itself.

    Attributes:
        latency: An output is returned once so many input samples have arrived beyond its own time.
    """

    def __init__(self, layer: "Resampler") -> None:
        self._layer, self.latency = layer, layer._shape.lookahead
        # The state, and a chunk of no samples, whose leading dimensions and type the results follow.
        self._utterance: tuple[ResamplingState, Tensor] | None = None

    def push(self, chunk: Tensor) -> Tensor:
        """Returns the samples that are now final. There may be none.

        Args:
            chunk: ``(..., samples)``, of any length. The leading dimensions stay the same until `flush`.
        """
        refuse_export_of_stream()
        signal = flattened(float_samples(chunk))
        if self._utterance is None:
            check_layout(chunk)
            self._utterance = self._layer._begin_utterance(signal), chunk.detach()[..., :0].clone()
        state, like = self._utterance
        if chunk.shape[:-1] != like.shape[:-1]:
            raise ValueError(
                f"This chunk has shape {tuple(chunk.shape)}, but the stream began with {tuple(like.shape[:-1])} before "
                "the samples. Call flush() before changing it."
            )
        return _shaped_like(state.advance(signal, last=False), like)

    def flush(self) -> Tensor:
        """Returns the remaining samples. The stream is then ready for another utterance."""
        if self._utterance is None:
            return self._layer._table.new_zeros(0)
        (state, like), self._utterance = self._utterance, None
        return _shaped_like(state.advance(state.held[:, :0], last=True), like)

    def __copy__(self) -> "ResampleStream":
        return copy.deepcopy(self, {id(self._layer): self._layer})


class Resampler(BaseModule, internal=True):
    """A polyphase filter as a layer. With no `design`, the rates are equal, and samples pass as they are."""

    _table: Tensor

    def __init__(self, design: tuple[FilterShape, np.ndarray] | None) -> None:
        super().__init__()
        self._shape, table = design or (FilterShape(1, 1, 1, 0, 1), np.array([[1.0], [0.0]]))
        self.register_table("_table", table)

    def forward(self, waveform: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """The audio at the new rate, in its own type; int16 gives float32.

        Args:
            waveform: ``(..., samples)``: floats; or int16, which is divided by 32768.
            lengths: The samples of each item in a padded batch. Each then gets what it would alone, and zeros.
        """
        samples = float_samples(waveform)
        if lengths is not None:
            lengths = flat_lengths(lengths, waveform, 1, "samples")
        elif self._shape.taps == 1:
            return samples
        else:
            check_layout(waveform)
        return _shaped_like(self._of_batch(flattened(samples), lengths), waveform)

    def _of_batch(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        self._bring_tables_to(signal.device)
        signal = _computable(signal)
        inputs = signal, lengths, in_type_of(signal, self._table)
        if is_ordinary_call():
            return run(Resampling(self._shape), *inputs)[0]
        with backend_of_first_pass(self), full_precision(signal), plain_operators():
            return run(Resampling(self._shape), *inputs)[0]

    def output_lengths(self, lengths: Any) -> Any:
        """The samples at the new rate for each number at the old, rounded up: an int for an int, else a tensor.

        Args:
            lengths: In samples: an int, a list or a tensor.
        """
        counts = self._shape.outputs_of(whole_lengths(lengths))
        return int(counts) if isinstance(lengths, int) else counts

    def stream(self) -> ResampleStream:
        """A stream with ``push(chunk)`` and ``flush()``, whose results together are those of one call."""
        return ResampleStream(self)

    def _begin_utterance(self, signal: Tensor) -> ResamplingState:
        self._bring_tables_to(signal.device)
        return ResamplingState(self._shape, self._table, signal)

    def _advance_flow(self, flow: Flow, memory: Memory) -> Flow:
        """For a `StreamingStep`, whose chunk is whole periods."""
        shape = self._shape
        up, down, delay = shape.up, shape.down, shape.outputs_of(shape.lookahead)
        periods = -(-(delay * down + shape.lead * up) // (up * down))
        outputs = self._of_batch(with_history(flow, memory, periods * down)[:, 0], None)
        first, count = periods * up - delay, flow.n_frames // down * up
        values = outputs[:, None, first : first + count]
        return Flow(values, 1, count, delay, flow.position // down * up, shape.outputs_of(flow.total))


class Resample(Resampler):
    """Changes the sample rate by a polyphase filter, with gradients.

    Up to 90% of the lower Nyquist frequency the band is flat within 0.02 dB, and aliases lie more than 80 dB down.
    Above that it falls as soxr's does, with which the commands resample files.

    Args:
        orig_rate: Of the input, in Hz, from 1 to 768,000.
        new_rate: Of the result, likewise. The two may be up to 1,024 times apart.

    Shape:
        ``(..., samples)`` to ``(..., ceil(samples * new_rate / orig_rate))``.

    Example:
        >>> Resample(44100, 16000)(torch.zeros(2, 44100)).shape
        torch.Size([2, 16000])
    """

    def __init__(self, orig_rate: int, new_rate: int) -> None:
        rates = checked_rates(orig_rate=orig_rate, new_rate=new_rate)
        super().__init__(None if rates[0] == rates[1] else usual_filter(*rates))
        self.orig_rate, self.new_rate = rates
