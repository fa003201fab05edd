"""The noise suppression and power normalisation of PNCC (Kim and Stern)."""

from typing import Any, Literal, get_args

import torch
from torch import Tensor

from .._checks import choice, number, whole_number
from ..ops.reference.gain_control import over_power, over_running_power
from ..ops.reference.sequences import local_mean, take_frames
from ..ops.reference.suppression import (
    MEDIUM_REACH,
    neighbor_means,
    weighed_power,
    weighed_power_after,
)
from ..ops.specs import steps
from ..ops.specs.steps import Step
from .base import Stage
from .compose import Chain
from .flow import Flow, Memory, advance_flow
from .kinds import RecursiveStage
from .scheduler import run_stages, step_of
from .streams import StageStream

MeanPower = Literal["running", "utterance", "first_frame"]

# Their 4e7, on 16-bit samples and with filters of unit energy in Hz.
_AUTHORS_START = 4e7 * 15.625 / 32768**2


class _MediumTimePower(Stage):
    """The powers, followed by their means over five frames, or over those of the five that exist."""

    context = (MEDIUM_REACH, MEDIUM_REACH)

    def build(self, n_channels: int) -> int:
        return 2 * n_channels

    def _as_step(self, tables: list[Tensor]) -> Step | None:
        return steps.MediumPower()


class _WeighPower(RecursiveStage):
    """Takes what `_MediumTimePower` gives, and weighs the powers by the share of each that is speech."""

    neighbours: Tensor

    def __init__(self, start_frame: int = 0) -> None:
        super().__init__()
        self.start_frame = start_frame

    def build(self, n_channels: int) -> int:
        self.register_table("neighbours", neighbor_means(n_channels // 2))
        return n_channels // 2

    def advance(self, values: Tensor, state: Any) -> tuple[Tensor, Any]:
        return weighed_power(values, state, self.start_frame, self.neighbours)

    def _as_step(self, tables: list[Tensor]) -> Step | None:
        tables.append(self.neighbours)
        return steps.WeighPower(self.start_frame)

    def _recur_in_flow(self, flow: Flow, memory: Memory) -> Tensor:
        last, wait = memory.recall(flow.values, flow.n_channels // 2, 3), self.start_frame - flow.first()
        result, envelopes = weighed_power_after(flow.values, last.unbind(2), wait, self.neighbours)
        memory.keep(torch.stack(envelopes, 2))
        return result


class SuppressNoise(Stage):
    """PNCC's asymmetric noise suppression, temporal masking and smoothing across bands, on linear band power.

    Args:
        start_frame: Where the noise's envelopes begin, from 0 to 2. The authors' program, and `PNCC`, begin at 2, the
            first frame with two others on each side.

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> steady = torch.ones(40, 100)
        >>> bool(SuppressNoise()(steady).max() < 0.1)
        True

    References:
        C. Kim and R. M. Stern, "Power-normalized cepstral coefficients (PNCC) for robust speech recognition", IEEE/ACM
        Transactions on Audio, Speech, and Language Processing 24(7), 2016.
    """

    def __init__(self, *, start_frame: int = 0) -> None:
        super().__init__()
        self.steps = Chain(_MediumTimePower(), _WeighPower(whole_number("start_frame", start_frame, 0, MEDIUM_REACH)))

    def build(self, n_channels: int) -> int:
        return self.steps.bind(n_channels)

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        return run_stages([self.steps], values, lengths)

    def _as_step(self, tables: list[Tensor]) -> Step | None:
        return step_of(self.steps, tables)

    def stream(self) -> StageStream:
        return self.steps.stream()

    def _advance_flow(self, flow: Flow, memory: Memory) -> Flow:
        return advance_flow(self.steps, flow, memory)


class NormalizePower(RecursiveStage):
    """Divides each frame by the mean of the power summed over the bands, as PNCC does.

    Args:
        mean: ``"running"`` has a memory of 0.999, and begins at `start`, as in the authors' program. ``"utterance"`` is
            the mean of the whole item: it suits audio of unknown level, and cannot stream. ``"first_frame"`` begins the
            running mean at the first frame's power, which is usually a pause; it is for models trained that way.
        start: The first value of the running mean, from 0 up. By default the authors' constant, for PNCC's bands and
            samples within [-1, 1].

    Shape:
        ``(..., channels, frames)`` to the same.

    Example:
        >>> import torch
        >>> NormalizePower(mean="utterance")(torch.tensor([[2.0, 6.0]])).tolist()
        [[0.5, 1.5]]

    References:
        C. Kim and R. M. Stern, "Power-normalized cepstral coefficients (PNCC) for robust speech recognition", IEEE/ACM
        Transactions on Audio, Speech, and Language Processing 24(7), 2016.
    """

    rate: Tensor
    streaming_form = "NormalizePower(mean='running'), or PNCC(mean_power='running')"

    def __init__(self, *, mean: MeanPower = "running", start: float = _AUTHORS_START) -> None:
        super().__init__()
        self.mean, self.start = choice("mean", mean, get_args(MeanPower)), number("start", start, 0, 1e30)
        self.context = None if mean == "utterance" else self.context
        self.register_table("rate", [0.001])

    def advance(self, values: Tensor, state: Any) -> tuple[Tensor, Any]:
        if state is None and self.mean != "first_frame":
            state = self.start
        return over_running_power(values, state, self.rate.to(values.dtype))

    def transform(self, values: Tensor, lengths: Tensor | None) -> Tensor:
        if self.mean != "utterance":
            return super().transform(values, lengths)
        return over_power(values, local_mean(values.sum(1, keepdim=True), lengths, None))

    def _as_step(self, tables: list[Tensor]) -> Step | None:
        if self.mean == "utterance":
            return None
        tables.append(self.rate)
        return steps.RunningPower(None if self.mean == "first_frame" else self.start)

    def stream(self) -> StageStream:
        return Stage.stream(self) if self.context is None else super().stream()

    def _recur_in_flow(self, flow: Flow, memory: Memory) -> Tensor:
        wait = -flow.first()
        first_power = take_frames(flow.values, wait.clamp(0, flow.n_frames - 1)).sum(1, keepdim=True)
        fresh = first_power if self.mean == "first_frame" else self.start
        start = torch.where(wait < 0, memory.recall(flow.values, 1, 1), fresh)
        return self._advance_from(flow, memory, start, steady=start / flow.n_channels)
