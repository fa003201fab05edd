"""First-order recursions along the time axis of ``(batch, channels, frames)``."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..runtime.modes import needs_plain_torch
from ..runtime.torch_internals import exportable_scan, is_exporting, is_surely
from .sequences import frame_numbers, take_frames

# An exported graph has a fixed number of doublings. These reach back 2 ** 20 frames, nearly three hours.
_EXPORTED_DOUBLINGS = 20
# Up to this many frames, an exported recursion is written out, and needs no loop of the runtime's.
_MOST_UNROLLED = 32


class EnvelopeRule(NamedTuple):
    """``y = keep * y + take * x``, with the rising pair where ``x > gate * y`` and the falling pair elsewhere."""

    gate: float
    keep_rising: float
    take_rising: float
    keep_falling: float
    take_falling: float


def smooth(values: Tensor, start: Tensor, rate: Tensor) -> Tensor:
    """``y = (1 - rate) y + rate x`` from `start` ``(batch, channels)``, with a `rate` for each channel or for all."""
    return linear_recursion((1 - rate)[:, None].expand_as(values), rate[:, None] * values, start)


def track_envelope(values: Tensor, start: Tensor, rule: EnvelopeRule) -> Tensor:
    """Follows the values from `start`."""
    if is_exporting() and not is_surely(values.shape[-1] <= _MOST_UNROLLED) and (scan := exportable_scan()):
        return _track_by_scan(scan, values, start, rule)
    if needs_plain_torch():
        return _track_by_loop(values, start, rule)
    # As an operator, the loop is one node to the compiler, whatever the length.
    envelope = torch.ops.torchcep.track_envelope(values.detach(), start.detach(), list(rule))
    if not (torch.is_grad_enabled() and (values.requires_grad or start.requires_grad)):
        return envelope
    # Once it is known where the envelope rises, the recursion is linear, and autograd can take that.
    rises = values > rule.gate * delayed(envelope, start)
    keep = torch.where(rises, values.new_full((), rule.keep_rising), rule.keep_falling)
    return linear_recursion(keep, torch.where(rises, rule.take_rising * values, rule.take_falling * values), start)


def delayed(values: Tensor, start: Tensor) -> Tensor:
    """Each frame's predecessor, with `start` before the first."""
    places = frame_numbers(values)
    return torch.where(places == 0, start[..., None], take_frames(values, (places - 1).clamp_min(0)))


def _next_envelope(state: Tensor, frame: Tensor, rule: EnvelopeRule) -> Tensor:
    rising = rule.keep_rising * state + rule.take_rising * frame
    return torch.where(frame > rule.gate * state, rising, rule.keep_falling * state + rule.take_falling * frame)


def _track_by_loop(values: Tensor, start: Tensor, fields: Sequence[float]) -> Tensor:
    if torch.jit.is_tracing():
        raise RuntimeError("torch.jit.trace would fix the length of this recursion. Use torch.export.")
    states, rule = [start], EnvelopeRule(*fields)
    for frame in values.unbind(-1):
        states.append(_next_envelope(states[-1], frame, rule))
    return torch.stack(states[1:], -1)


def _track_by_scan(scan: Any, values: Tensor, start: Tensor, rule: EnvelopeRule) -> Tensor:
    def advance(state: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        state = _next_envelope(state, frame, rule)
        return state, state.clone()

    frames = values.detach().permute(2, 0, 1).contiguous()
    _, states = scan(advance, start.detach().clone(memory_format=torch.contiguous_format), frames)
    return states.permute(1, 2, 0)


def linear_recursion(keep: Tensor, add: Tensor, start: Tensor) -> Tensor:
    """``y[t] = keep[t] y[t - 1] + add[t]`` from `start`."""
    add = torch.where(frame_numbers(add) == 0, add + keep * start[..., None], add)
    return _scan_by_doubling(keep, add) if needs_plain_torch() else torch.ops.torchcep.linear_scan(keep, add)


def _doublings(frames: int) -> int:
    if is_exporting():
        return sum([not is_surely(frames <= 2**step) for step in range(_EXPORTED_DOUBLINGS)])
    return _EXPORTED_DOUBLINGS if torch.jit.is_tracing() else max(frames - 1, 1).bit_length()


def _scan_by_doubling(keep: Tensor, add: Tensor) -> Tensor:
    """``y[t] = keep[t] y[t - 1] + add[t]`` from zero, in log2(frames) passes and on any device."""
    places = frame_numbers(add)
    for step in range(_doublings(add.shape[-1])):
        earlier = (places - 2**step).clamp_min(0)
        add = torch.where(places >= 2**step, add + keep * take_frames(add, earlier), add)
        keep = keep * take_frames(keep, earlier)
    return add.contiguous()


def _remember_scan(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    keep, _ = inputs
    ctx.save_for_backward(keep, output)


def _differentiate_scan(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
    """The adjoint is the same scan, run backwards."""
    keep, output = ctx.saved_tensors
    grad_add = torch.ops.torchcep.linear_scan(keep.roll(-1, -1).flip(-1), grad.flip(-1)).flip(-1)
    return grad_add * delayed(output, torch.zeros_like(output[..., 0])), grad_add


def _like_first(values: Tensor, *_: Any) -> Tensor:
    return values.new_empty(values.shape)


torch.library.define("torchcep::track_envelope", "(Tensor values, Tensor start, float[] rule) -> Tensor")
torch.library.impl("torchcep::track_envelope", "default", _track_by_loop)
torch.library.register_fake("torchcep::track_envelope", _like_first)
torch.library.define("torchcep::linear_scan", "(Tensor keep, Tensor add) -> Tensor")
torch.library.impl("torchcep::linear_scan", "default", _scan_by_doubling)
torch.library.register_fake("torchcep::linear_scan", _like_first)
torch.library.register_autograd("torchcep::linear_scan", _differentiate_scan, setup_context=_remember_scan)
