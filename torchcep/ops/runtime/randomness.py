"""Keeps random numbers out of inference, though a module was left in training mode."""

import torch
from torch import Tensor

from .modes import is_recording_for_elsewhere


def _for_inference(numbers: Tensor, refusal: str) -> Tensor:
    if refusal:
        raise RuntimeError(refusal)
    return torch.zeros_like(numbers)


def unless_inference(numbers: Tensor, refusal: str = "") -> Tensor:
    """The numbers; but under inference mode, an export or a trace, it raises the `refusal`, or gives zeros."""
    if is_recording_for_elsewhere():
        return _for_inference(numbers, refusal)
    if torch.compiler.is_compiling():
        # The compiler hides inference mode, so the graph must ask when it runs.
        return numbers if torch.is_grad_enabled() else torch.ops.torchcep.unless_inference(numbers, refusal)
    return _for_inference(numbers, refusal) if torch.is_inference_mode_enabled() else numbers


def _at_run_time(numbers: Tensor, refusal: str) -> Tensor:
    return _for_inference(numbers, refusal) if torch.is_inference_mode_enabled() else numbers.clone()


torch.library.define("torchcep::unless_inference", "(Tensor numbers, str refusal) -> Tensor")
torch.library.impl("torchcep::unless_inference", "default", _at_run_time)
torch.library.register_fake("torchcep::unless_inference", lambda numbers, refusal: torch.empty_like(numbers))
