"""The fixed quantities of the fused operation, and its tensors."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .runtime.torch_internals import is_exporting

# The values match csrc/src/fused/job.h.
ZEROS, REFLECT, SYMMETRIC = range(3)
NONE, LOG, ROOT, BOX_COX = range(4)

# The indices of the operands whose gradients the kernels give: the waveform, weights, exponents and matrix.
KERNEL_GRADIENTS = (0, 3, 5, 6)

Count = TypeVar("Count", int, Tensor)
Record = TypeVar("Record", bound=Any)


def replaced(record: Record, **changes: Any) -> Record:
    """``_replace`` for code that may be compiled. Across a graph break, torch 2.11 empties what ``_replace`` gave."""
    return type(record)(*[changes.get(name, value) for name, value in zip(record._fields, record, strict=True)])


class Settings(NamedTuple):
    """Frame t starts at sample ``t * hop_length - left_padding``.

    n > 0 samples give ``(n + count_offset) // hop_length`` frames. `padding` says what lies beyond an item's ends:
    zeros, or its mirror image without or with the end sample. The C++ and released pickles read the fields in order.
    """

    win_length: int
    hop_length: int
    n_fft: int
    left_padding: int
    count_offset: int
    padding: int
    remove_dc: bool
    compression: int
    preemphasis: float
    power: float
    floor: float
    # Over the whole item before padding, with its first sample kept; otherwise within each frame.
    signal_preemphasis: bool = False
    # Added to each bin's squared magnitude.
    spectrum_epsilon: float = 0.0
    # A log or root is ``scale * f(max(energy + energy_epsilon, floor))``.
    energy_epsilon: float = 0.0
    scale: float = 1.0
    # Asks for a result whose frames lie one after another in memory. Its shape and its values are the same.
    time_major: bool = False
    # A signal's pre-emphasis then takes the second sample as the first one's predecessor.
    mirrors_first_sample: bool = False

    @property
    def n_bins(self) -> int:
        return self.n_fft // 2 + 1


class FrameCounter(NamedTuple):
    """Turns lengths into frame counts. Kernels are given it, since counting beforehand takes four launches."""

    hop_length: int
    count_offset: int

    def frames(self, lengths: Tensor | None) -> Tensor | None:
        if lengths is None or self.hop_length == 0:
            return None
        return lengths if self.hop_length == 1 and self.count_offset == 0 else count_frames(lengths, self)


IN_FRAMES = FrameCounter(1, 0)
# For a batch with no padding.
NO_LENGTHS = FrameCounter(0, 0)


def as_floats(waveform: Tensor) -> Tensor:
    return waveform.float() / 32768 if waveform.dtype is torch.int16 else waveform


def in_type_of(values: Tensor, table: Tensor) -> Tensor:
    # Even a conversion that does nothing costs a microsecond, which shows on a short clip.
    return table if table.dtype is values.dtype else table.to(values.dtype)


def as_gradient(grad: Tensor, like: Tensor) -> Tensor:
    """With the type and the device of `like`, and its values in memory as they are."""
    is_ready = grad.dtype is like.dtype and grad.device == like.device and not grad.is_neg()
    return grad if is_ready else grad.to(like).resolve_neg()


def empty_frames(like: Tensor, shape: tuple[int, int, int], time_major: bool) -> Tensor:
    """``(batch, channels, frames)``. If it is `time_major`, its transpose is contiguous."""
    if not time_major:
        # Torch parses separate sizes faster than a tuple.
        return like.new_empty(*shape)
    _, channels, frames = shape
    return like.new_empty_strided(shape, (frames * channels, 1, channels))


def count_frames(samples: Count, settings: Settings | FrameCounter) -> Count:
    if isinstance(samples, Tensor):
        return (samples + settings.count_offset).clamp_min(0) // settings.hop_length * (samples > 0)
    frames = (samples + settings.count_offset) // settings.hop_length
    if is_exporting():
        # A branch would fix the exported length; front-ends pad their input so that there are frames.
        return frames
    return frames if frames > 0 and samples > 0 else 0


class Operands(NamedTuple):
    """The tensors of the operation. Filter i has weight only in the bins ``spans[i, 0] <= k < spans[i, 1]``.

    Where the weights and the spans are None, each bin is a band.
    """

    waveform: Tensor  # (batch, samples); floats, or int16
    lengths: Tensor | None  # (batch,)
    window: Tensor  # (win_length,)
    weights: Tensor  # (bands, bins)
    spans: Tensor  # (bands, 2)
    exponents: Tensor | None  # (bands,)
    matrix: Tensor | None  # (features, bands)

    def output_shape(self, settings: Settings) -> tuple[int, int, int]:
        batch, samples = self.waveform.shape
        rows = self.weights if self.matrix is None else self.matrix
        return batch, settings.n_bins if rows is None else rows.shape[0], count_frames(samples, settings)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Operands":
        return Operands._make(None if tensor is None else change(tensor) for tensor in self)

    def in_one_precision(self) -> "Operands":
        """With every table in float64 if the waveform or the window is, and else in float32."""
        wide = self.waveform.dtype is torch.float64 or self.window.dtype is torch.float64
        dtype = torch.float64 if wide else torch.float32
        for table in (self.window, self.weights, self.exponents, self.matrix):
            if table is not None and table.dtype is not dtype:
                tables = self.map(lambda tensor: tensor.to(dtype) if tensor.is_floating_point() else tensor)
                return replaced(tables, waveform=self.waveform)
        return self

    def empty_gradients(self, wanted: Sequence[int]) -> dict[int, Tensor]:
        """By the index of each operand that has one: uninitialised float32 if it is wanted, and else of no size."""
        operands: Any = self
        return {
            place: self.window.new_empty(operands[place].shape if place in wanted else 0) for place in KERNEL_GRADIENTS
        }
