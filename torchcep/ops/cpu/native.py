"""Launches the C++ kernels. They take addresses, so every shape is checked here first."""

import os
from typing import Any

import torch
from torch import Tensor

from ..._checks import choice
from ..settings import Operands, Settings, checked_for_kernel

MAX_FFT = 4096
FFT_SIZES = frozenset(
    size
    for size in (2**twos * 3**threes * 5**fives for twos in range(1, 13) for threes in range(7) for fives in range(5))
    if size <= MAX_FFT
)

kernel: Any
try:
    from . import _kernel  # type: ignore[attr-defined]

    kernel, missing = _kernel, None
except ImportError as error:
    kernel = None
    missing = f"the C++ kernel was not built ({error}); install a C++17 compiler, then reinstall torchcep"

INSTRUCTION_SETS: tuple[str, ...] = kernel.instruction_sets() if kernel else ()
# The place among them of the one in use.
selected = 0


def select_instruction_set(name: str) -> None:
    global selected
    selected = INSTRUCTION_SETS.index(choice("TORCHCEP_ISA", name, INSTRUCTION_SETS))


def instruction_set() -> str:
    return INSTRUCTION_SETS[selected]


if kernel and os.environ.get("TORCHCEP_ISA"):
    select_instruction_set(os.environ["TORCHCEP_ISA"])


def why_unusable(device: torch.device, settings: Settings) -> str | None:
    if device.type != "cpu":
        return f"it runs on the CPU, and the input is on {device}"
    if settings.n_fft not in FFT_SIZES:
        return f"n_fft={settings.n_fft} is not an even number up to {MAX_FFT} with factors 2, 3 and 5 only"
    return missing


def checked(operands: Operands, settings: Settings) -> Operands:
    if not operands.waveform.is_cpu:
        raise ValueError(f"The native kernel runs on the CPU, and the input is on {operands.waveform.device}.")
    return checked_for_kernel(operands, settings)


def tables_of(operands: Operands) -> tuple[int, ...]:
    """The numbers of bands and of features, and the addresses of tables that `checked` returned."""
    _, _, window, weights, spans, exponents, matrix = operands
    return (
        weights.shape[0],
        (weights if matrix is None else matrix).shape[0],
        window.data_ptr(),
        weights.data_ptr(),
        spans.data_ptr(),
        0 if exponents is None else exponents.data_ptr(),
        0 if matrix is None else matrix.data_ptr(),
    )


def _launch(operands: Operands, settings: Settings, features: Tensor, gradients: list[Tensor] | None) -> None:
    waveform, lengths = operands[:2]
    is_int16 = waveform.dtype is torch.int16
    if not (is_int16 or waveform.dtype is torch.float32) or waveform.stride(1) != 1 or waveform.is_neg():
        waveform = (waveform if is_int16 else waveform.float()).resolve_neg().contiguous()
    kernel.fused(
        settings,
        tables_of(operands),
        (*waveform.shape, waveform.stride(0), features.shape[2]),
        (waveform.data_ptr(), is_int16, 0 if lengths is None else lengths.data_ptr()),
        features.data_ptr(),
        (0, 0, 0, 0) if gradients is None else [grad.data_ptr() if grad.numel() else 0 for grad in gradients],
        gradients is not None,
        selected,
        torch.get_num_threads(),
    )


def forward_checked(operands: Operands, settings: Settings) -> Tensor:
    """For operands that `checked` returned, whose waveform may since have become another 2-D CPU tensor."""
    features = operands.window.new_empty(*operands.output_shape(settings))
    _launch(operands, settings, features, None)
    return features


def forward(operands: Operands, settings: Settings) -> Tensor:
    return forward_checked(checked(operands, settings), settings)


def backward(operands: Operands, settings: Settings, grad: Tensor, wanted: list[bool]) -> list[Tensor]:
    operands = checked(operands, settings)
    gradients = operands.empty_gradients(wanted)
    _launch(operands, settings, grad.to("cpu", torch.float32).contiguous(), gradients)
    return gradients


def sequences(values: Tensor, lengths: Tensor | None) -> tuple[int, ...]:
    """Describes a contiguous float32 ``(batch, channels, frames)``, with contiguous int64 lengths or none."""
    return values.data_ptr(), 0 if lengths is None else lengths.data_ptr(), *values.shape


def _dense(tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype = torch.float32) -> Tensor:
    return tensor.to("cpu", dtype).expand(shape).contiguous()


def dense_batch(values: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor | None]:
    return _dense(values, values.shape), None if lengths is None else _dense(lengths, values.shape[:1], torch.int64)


def track_envelope(values: Tensor, start: Tensor, rules: Tensor) -> Tensor:
    values = _dense(values, values.shape)
    start, rules = _dense(start, values.shape[:2]), _dense(rules, (values.shape[1], 5))
    out = torch.empty_like(values)
    kernel.track_envelope(
        sequences(values, None), start.data_ptr(), rules.data_ptr(), out.data_ptr(), torch.get_num_threads()
    )
    return out


def arrange(values: Tensor, lengths: Tensor | None, frames: int, fill: float, time_major: bool) -> Tensor:
    values, lengths = dense_batch(values, lengths)
    batch, channels, _ = values.shape
    out = values.new_empty((batch, frames, channels) if time_major else (batch, channels, frames))
    kernel.arrange(sequences(values, lengths), frames, fill, time_major, out.data_ptr(), torch.get_num_threads())
    return out


def stack_frames(values: Tensor, lengths: Tensor | None, stacking: Any) -> Tensor:
    values, lengths = dense_batch(values, lengths)
    batch, channels, frames = values.shape
    out = values.new_empty(batch, stacking.width * channels, stacking.n_outputs(frames))
    kernel.stack_frames(sequences(values, lengths), stacking, out.data_ptr(), torch.get_num_threads())
    return out


def degraded(powers: Tensor, lengths: Tensor | None, conditions: Any) -> Tensor:
    powers, lengths = dense_batch(powers, lengths)
    batch, bands, frames = powers.shape
    track = bands, frames + conditions.frames_apart * (batch - 1)
    shapes: dict[str, tuple[int, ...]] = {
        "noise_knots": (batch, bands, (frames - 1) // conditions.frames_per_knot + 2),
        **dict.fromkeys(("band_shares", "leaking_shares"), (bands,)),
        **dict.fromkeys(("babble_share", "noise_ratio"), (batch,)),
        **dict.fromkeys(("ripple", "fluctuation", "agreement", "babble"), track),
        "flicker": (1, track[1]),
    }
    types = dict.fromkeys(("band_below", "band_above"), torch.int64)
    fields = [
        _dense(field, shapes.get(name, (batch, bands)), types.get(name, torch.float32))
        if isinstance(field, Tensor)
        else field
        for name, field in conditions._asdict().items()
    ]
    addresses, out = (
        [field.data_ptr() if isinstance(field, Tensor) else field for field in fields],
        torch.empty_like(powers),
    )
    kernel.degrade(sequences(powers, lengths), addresses, out.data_ptr(), torch.get_num_threads())
    return out
