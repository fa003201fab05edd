"""First-order recursions along the time axis of ``(batch, channels, frames)``."""

from typing import Any

import torch
from torch import Tensor

from .backends import can_bypass_dispatcher, has_native_loops, needs_plain_torch
from .cpu import native
from .sequences import frame_numbers, take_frames

# An exported graph has a fixed number of steps. These reach back 2 ** 20 frames, nearly three hours.
_EXPORTED_DOUBLINGS = 20


def smooth(values: Tensor, start: Tensor, rate: Tensor) -> Tensor:
    """``y = (1 - rate) y + rate x`` from `start` ``(batch, channels)``, with a `rate` for each channel or for all."""
    if has_native_loops(values) and can_bypass_dispatcher(values, start, rate):
        return native.follow(values, start, torch.stack([rate, 1 - rate, rate, 1 - rate, rate], -1))
    return _linear((1 - rate)[:, None].expand_as(values), rate[:, None] * values, start)


def follow(values: Tensor, start: Tensor, rule: Tensor) -> Tensor:
    """``y = a y + b x if x > gate y else c y + d x`` from `start`, for the fixed `rule` ``(gate, a, b, c, d)``."""
    if has_native_loops(values) and can_bypass_dispatcher(values, start):
        return native.follow(values, start, rule)
    if torch.compiler.is_exporting():
        return _follow_by_scan(values, start, rule)
    if needs_plain_torch():
        return _follow_by_loop(values, start, rule)
    followed = torch.ops.torchcep.follow(values.detach(), start.detach(), rule)
    if not (torch.is_grad_enabled() and (values.requires_grad or start.requires_grad)):
        return followed
    # With its choices known, the recursion is linear.
    rises = values > rule[0] * delayed(followed, start)
    return _linear(torch.where(rises, rule[1], rule[3]), torch.where(rises, rule[2], rule[4]) * values, start)


def delayed(values: Tensor, start: Tensor) -> Tensor:
    """Each frame's predecessor, with `start` before the first."""
    places = frame_numbers(values)
    return torch.where(places == 0, start[..., None], take_frames(values, (places - 1).clamp_min(0)))


def _step(state: Tensor, frame: Tensor, rule: Tensor) -> Tensor:
    return torch.where(frame > rule[0] * state, rule[1] * state + rule[2] * frame, rule[3] * state + rule[4] * frame)


def _follow_by_loop(values: Tensor, start: Tensor, rule: Tensor) -> Tensor:
    if torch.jit.is_tracing():
        raise RuntimeError("torch.jit.trace would fix the length of this recursion. Use torch.export.")
    states = [start]
    for frame in values.unbind(-1):
        states.append(_step(states[-1], frame, rule))
    return torch.stack(states[1:], -1)


def _follow_by_scan(values: Tensor, start: Tensor, rule: Tensor) -> Tensor:
    from torch._higher_order_ops.scan import scan

    def advance(state: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        state = _step(state, frame, rule)
        return state, state.clone()

    frames = values.detach().permute(2, 0, 1).contiguous()
    return scan(advance, start.detach().clone(memory_format=torch.contiguous_format), frames)[1].permute(1, 2, 0)


def _follow_without_gradient(values: Tensor, start: Tensor, rule: Tensor) -> Tensor:
    return (native.follow if has_native_loops(values) else _follow_by_loop)(values, start, rule)


def _linear(keep: Tensor, add: Tensor, start: Tensor) -> Tensor:
    add = torch.where(frame_numbers(add) == 0, add + keep * start[..., None], add)
    return _scan_by_doubling(keep, add) if needs_plain_torch() else torch.ops.torchcep.linear_scan(keep, add)


def _scan_by_doubling(keep: Tensor, add: Tensor) -> Tensor:
    """``y[t] = keep[t] y[t - 1] + add[t]`` from zero, in log2(frames) passes and on any device."""
    fixed_graph = torch.compiler.is_exporting() or torch.jit.is_tracing()
    places = frame_numbers(add)
    for step in range(_EXPORTED_DOUBLINGS if fixed_graph else max(add.shape[-1] - 1, 1).bit_length()):
        earlier = (places - 2**step).clamp_min(0)
        add = torch.where(places >= 2**step, add + keep * take_frames(add, earlier), add)
        keep = keep * take_frames(keep, earlier)
    return add.contiguous()


def _remember_scan(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
    ctx.save_for_backward(inputs[0], output)


def _differentiate_scan(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
    """The adjoint is the same scan, run backwards."""
    keep, output = ctx.saved_tensors
    grad_add = torch.ops.torchcep.linear_scan(keep.roll(-1, -1).flip(-1), grad.flip(-1)).flip(-1)
    return grad_add * delayed(output, torch.zeros_like(output[..., 0])), grad_add


def _like_first(values: Tensor, *_: Tensor) -> Tensor:
    return values.new_empty(values.shape)


torch.library.define("torchcep::follow", "(Tensor values, Tensor start, Tensor rule) -> Tensor")
torch.library.impl("torchcep::follow", "default", _follow_without_gradient)
torch.library.register_fake("torchcep::follow", _like_first)
torch.library.define("torchcep::linear_scan", "(Tensor keep, Tensor add) -> Tensor")
torch.library.impl("torchcep::linear_scan", "default", _scan_by_doubling)
torch.library.register_fake("torchcep::linear_scan", _like_first)
torch.library.register_autograd("torchcep::linear_scan", _differentiate_scan, setup_context=_remember_scan)
