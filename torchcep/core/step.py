"""A stream as a module with no state of its own, which exporters take."""

import math

import torch
from torch import Tensor, nn

from .._checks import MAX_WINDOW_FRAMES, whole_number
from .._docstrings import documented
from ..modules.pickling import Versioned
from ..modules.registry import name_of
from ..ops.reference.framing import margin_after
from ..ops.runtime.modes import is_recording_graph
from ..ops.runtime.plain_operators import plain_operators
from ..ops.settings import count_frames
from ..stages.flow import Flow, Memory, advance_flow, through_context, with_history
from ..stages.inputs import flat_lengths, full_precision
from .analysis_stream import reach_of
from .base import BaseFrontEnd
from .sources import Bands, joined


@documented
class StreamingStep(Versioned, nn.Module):
    """One step of a stream, with its state as two tensors that go in and come out. Unlike `Stream.push`, it exports.

    Every call takes `chunk_length` samples and gives `frames` frames, which run `delay` frames behind the audio.
    A state of zeros begins an utterance, so each item of a batch may begin at any step. To end one, give a length
    below `chunk_length`, and then lengths of 0 for `delay` more frames. Audio after that end gives NaN.

    It is for inference: it skips dither, `Degrade` and `SpecAugment`, and no gradient passes through its state.

    Args:
        frontend: Any front-end that can stream, but for `AFE` and those with a `RecursiveStage` of your own.
        frames: The frames that each step gives, from 1 to 100,000. More are cheaper for each frame, and wait longer.

    Attributes:
        chunk_length: The samples that each step takes: `frames` times the front-end's ``output_hop_length``, at
            its `input_rate`.
        delay: How many frames come out before an utterance's first. They are not valid.

    Shape:
        ``(batch, chunk_length)`` to ``(batch, n_features, frames)``, with the rest as in `forward`.

    Example:
        >>> import torchcep
        >>> step = StreamingStep(torchcep.MFCC(deltas=1), frames=10)
        >>> chunk, lengths = torch.randn(1, step.chunk_length), torch.tensor([step.chunk_length])
        >>> features, valid, *state = step(chunk, lengths, *step.initial_state())
        >>> features.shape, step.delay, int(valid.sum())
        (torch.Size([1, 26, 10]), 4, 6)
    """

    def __init__(self, frontend: BaseFrontEnd, frames: int = 1) -> None:
        super().__init__()
        if not isinstance(frontend, BaseFrontEnd):
            raise TypeError(f"frontend must be a front-end of torchcep, not {type(frontend).__name__}.")
        # Asking for a stream also refuses a front-end that has none, and says why.
        frontend.stream()
        if not all(isinstance(source, Bands) for source in frontend._clean_plan().sources):
            raise ValueError(f"{name_of(type(frontend))} has no StreamingStep. Use frontend.stream().")
        self.frontend, self.frames = frontend, whole_number("frames", frames, 1, MAX_WINDOW_FRAMES)
        rate, hop_length = frontend.sample_rate, frontend.input_rate * frontend.output_hop_length
        self.chunk_length, fraction = divmod(self.frames * hop_length, rate)
        if fraction:
            raise ValueError(
                f"At {frontend.input_rate} Hz, frames={frames} is no whole number of samples. "
                f"Choose a multiple of {rate // math.gcd(hop_length, rate)}."
            )
        self.training = frontend.training
        # One call on silence finds the delay and the size of the state.
        memory, silence = Memory(None), self._zeros(1, self.chunk_length)
        with torch.no_grad():
            position = silence[:, :1, None].long()
            self.delay = self._advance(frontend._flat_signal(silence), position, position, memory).delay
        self._memory_size = memory.size
        # The position only tells which held frames lie before the utterance. Once none do, it stops, and so never
        # overflows.
        self._last_position = ((memory.frames_held + self.delay) // self.frames + 4) * self.chunk_length

    def _zeros(self, *shape: int) -> Tensor:
        device, cast = self.frontend._device_and_cast()
        return torch.zeros(shape, dtype=torch.promote_types(cast, torch.float32), device=device)

    def initial_state(self, batch: int = 1) -> tuple[Tensor, Tensor]:
        """The `counters` and the `memory` before any audio. Both are all zeros.

        Args:
            batch: The number of streams, from 1 up.
        """
        return self._zeros(whole_number("batch", batch, 1, 2**31), 2).long(), self._zeros(batch, self._memory_size)

    def forward(
        self, chunk: Tensor, lengths: Tensor, counters: Tensor, memory: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Takes the next chunk of each stream.

        Args:
            chunk: ``(batch, chunk_length)`` samples, as floats or int16.
            lengths: ``(batch,)``: how many of them are audio. It is `chunk_length` until the utterance ends.
            counters: ``(batch, 2)`` int64, from the step before.
            memory: ``(batch, size)`` floats, from the step before.

        Returns:
            The features, ``(batch, n_features, frames)`` unless the front-end is time-major; which frames are valid,
            ``(batch, frames)``; and the next `counters` and `memory`. Frames that are not valid are 0.
        """
        signal = self.frontend._flat_signal(chunk)
        if not is_recording_graph():
            self._check_shapes(chunk, counters, memory)
        with full_precision(signal), plain_operators():
            lengths = flat_lengths(lengths, chunk, 1, "samples")[:, None, None]
            position, missed_before = counters[:, :1, None], counters[:, 1:, None]
            end, missed = position + self.chunk_length, missed_before + self.chunk_length - lengths
            signal = torch.where(torch.arange(self.chunk_length, device=signal.device) < lengths[:, 0], signal, 0)
            parts = Memory(memory)
            flow = self._advance(signal.to(memory.dtype), position, (end - missed).clamp_min(0), parts)

            numbers = flow.first() + torch.arange(self.frames, device=signal.device)
            is_misused = (missed_before > 0) & (lengths > 0)
            valid = ((numbers >= 0) & (numbers < flow.total)) | is_misused
            features = torch.where(is_misused, torch.nan, torch.where(valid, flow.values, 0))
            counters = torch.cat([end, missed], 1)[..., 0].clamp_max(self._last_position)
        return self.frontend._shaped_like(features, chunk), valid[:, 0], counters, parts.next_state()

    def _check_shapes(self, chunk: Tensor, counters: Tensor, memory: Tensor) -> None:
        batch = chunk.shape[0]
        if chunk.shape != (batch, self.chunk_length):
            raise ValueError(
                f"chunk must have shape (batch, {self.chunk_length}), not {tuple(chunk.shape)}. "
                "Pad a last, short chunk, and give its length."
            )
        if counters.shape != (batch, 2) or memory.shape != (batch, self._memory_size):
            raise ValueError(
                f"The state has shapes {tuple(counters.shape)} and {tuple(memory.shape)}, and this step needs "
                f"{(batch, 2)} and {(batch, self._memory_size)}. Begin with step.initial_state({batch})."
            )

    def _advance(self, signal: Tensor, position: Tensor, total: Tensor, memory: Memory) -> Flow:
        frontend = self.frontend
        plan = frontend._clean_plan()
        settings = plan.settings
        hop_length, beyond_end, reach = settings.hop_length, margin_after(settings), reach_of(settings)

        def analyze(samples: Tensor, lengths: Tensor | None) -> Tensor:
            signal = samples[:, 0]
            return joined(
                [each.channels(each.operands(frontend, signal, lengths), each.settings) for each in plan.sources]
            )

        flow = Flow(signal[:, None], 1, self.chunk_length, 0, position, total)
        if frontend.resampler is not None:
            flow = frontend.resampler._advance_flow(flow, memory)
        delay, n_frames, total = (reach - 1) // hop_length, flow.n_frames // hop_length, flow.total
        if delay and max(settings.left_padding, beyond_end, flow.delay) <= 0 and not settings.signal_preemphasis:
            # No frame reads past an item's ends, so the graph need not look for them.
            held = with_history(flow, memory, delay * hop_length)
            flow = Flow(analyze(held, None), 0, n_frames, delay, position // hop_length, total)
        else:
            # A frame's own samples, what the mirror at the end reads before them, and one more for the pre-emphasis.
            before = max(settings.left_padding, 0) + max(2 * beyond_end + 1 - settings.win_length, 0) + 1
            flow = through_context(flow, memory, analyze, before, reach - 1, hop_length)
        flow = flow._replace(n_channels=int(flow.values.shape[1]), total=count_frames(total, settings))
        return advance_flow(plan.tail, flow, memory)
