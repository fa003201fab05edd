"""A ``Sequential`` in which neighbouring stand-ins run as one fused operation. Each keeps its place and its keys.

A module that can begin one has ``_fused_call(waveform)``, and one that can join has ``_joined(call)``. Either gives
None where it cannot. So a spectrum that only feeds filters is never written to memory.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor, nn

from ..core.stft import has_a_frame, torch_framing
from ..core.waveforms import flattened
from ..modules.registry import is_ours
from ..ops.dispatch.backends import NATIVE, REFERENCE, operations_backend
from ..ops.dispatch.loops import filter_spans
from ..ops.dispatch.operations import fused
from ..ops.runtime.modes import needs_gradient
from ..ops.runtime.torch_internals import has_hooks
from ..ops.settings import LOG, NONE, Operands, Settings, replaced
from ..stages.inputs import full_precision


class FusedCall(NamedTuple):
    operands: Operands
    settings: Settings
    # Whether the modules pass on ``(batch, 1, frames, bands)``, as torchlibrosa's do, and not ``(..., bands, frames)``.
    is_time_major: bool = False
    # What remains of the last module's work, on the result in that shape.
    finish: Callable[[Tensor], Tensor] | None = None

    def with_filters(self, matrix: Tensor) -> "FusedCall | None":
        """`matrix` is ``(bins, bands)``. Learned ones stay out, since the kernel gives zero weights no gradient."""
        window = self.operands.window
        if self.operands.weights is not None or self.settings.compression != NONE or needs_gradient(matrix):
            return None
        if matrix.shape[:-1] != (self.settings.n_bins,) or (matrix.dtype, matrix.device) != (
            window.dtype,
            window.device,
        ):
            return None
        weights = matrix.mT.contiguous()
        return replaced(self, operands=replaced(self.operands, weights=weights, spans=filter_spans(weights)))

    def with_log(self, floor: float, scale: float, finish: Callable[[Tensor], Tensor]) -> "FusedCall | None":
        if self.settings.compression != NONE or not floor > 1e-30:
            return None
        return replaced(
            self, settings=replaced(self.settings, compression=LOG, floor=floor, scale=scale), finish=finish
        )

    def run(self, waveform: Tensor) -> Tensor:
        with full_precision(waveform):
            features = fused(self.operands, self.settings)
        if self.is_time_major:
            features = features.mT[:, None]
        elif waveform.ndim != 2:
            features = features.reshape(*waveform.shape[:-1], *features.shape[1:])
        return features if self.finish is None else self.finish(features)


def has_kernel_for_bins(waveform: Tensor) -> bool:
    """Whether a spectrum with no filters gains by the fused operation."""
    return operations_backend(waveform) is NATIVE


def spectrum_call(
    waveform: Tensor, n_fft: int, hop_length: int, window: Tensor, center: bool, pad_mode: str, power: float
) -> FusedCall | None:
    """The magnitudes of ``torch.stft``, raised to `power`. None for what is left to torch, its errors included."""
    settings = torch_framing(n_fft, hop_length, window, center, pad_mode, float(power))
    if settings is None or not (power > 0 and has_a_frame(waveform, settings)) or window.device != waveform.device:
        return None
    absent: Any = None
    return FusedCall(
        Operands(flattened(waveform), None, window, absent, absent, None, None), replaced(settings, time_major=True)
    )


def _does_only_its_work(module: Any, method: str) -> bool:
    kind = type(module)
    return hasattr(kind, method) and is_ours(kind) and "forward" not in vars(module) and not has_hooks(module)


def can_fuse(first: nn.Module, second: nn.Module) -> bool:
    return hasattr(type(first), "_fused_call") and hasattr(type(second), "_joined")


class FusingSequential(nn.Sequential):
    """Pickles name this class and its module."""

    def forward(self, input: Any) -> Any:
        modules = list(self)
        while modules:
            call, count = _leading_call(modules, input)
            input, modules = modules[0](input) if call is None else call.run(input), modules[count:]
        return input


def _leading_call(modules: list[Any], input: Any) -> tuple[FusedCall | None, int]:
    """The fused call of the first modules, and how many they are; or None and 1."""
    if not (isinstance(input, Tensor) and _does_only_its_work(modules[0], "_fused_call")):
        return None, 1
    call, count = None if operations_backend(input) is REFERENCE else modules[0]._fused_call(input), 1
    for module in modules[1:]:
        if call is None or not _does_only_its_work(module, "_joined") or (joined := module._joined(call)) is None:
            break
        call, count = joined, count + 1
    return (
        (call, count)
        if call and count > 1 and (call.operands.weights is not None or has_kernel_for_bins(input))
        else (None, 1)
    )
