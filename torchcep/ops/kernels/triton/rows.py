"""What the kernels of the steps share. All work on rows of ``(batch, channels, frames)``, with dense frames.

Each begins with the same arguments: the input `x` and the result `y`, with their strides from item to item; what counts
an item's frames; and the sizes. In backward, `dy` takes the place of `y`, and `dx` follows. What lies past an item's
end is never read, and is written as 0.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ...settings import FrameCounter
from .common import ceil_div, constant, launch

# Frames at a time. A recursion takes fewer, in one warp, which exchanges values with no barrier.
FRAMES, RECURSION_FRAMES = constant(512), constant(128)


class Call(NamedTuple):
    """One step's tensors. In backward, `target` is the gradient of the result."""

    source: Tensor
    target: Tensor
    kept: Tensor
    tables: Sequence[Tensor]
    lengths: Tensor
    counter: FrameCounter
    grad_source: Tensor | None = None
    # Whether `grad_source` already holds another step's share.
    adds: bool = False
    # Where the gradients of the step's learnable tables go, joined, if they are wanted.
    grad_tables: Tensor | None = None

    def launch(self, kernel: Any, programs_per_item: int, *arguments: Any, **constants: Any) -> None:
        source, target, _, _, lengths, counter, grad_source, adds, _ = self
        batch, n_in, n_frames = source.shape
        common = [source, source.stride(0), target, target.stride(0), lengths, *counter, n_frames, n_in]
        if grad_source is not None:
            common += grad_source, grad_source.stride(0), int(adds)
        launch(kernel, (batch * programs_per_item,), *common, *arguments, **constants)

    @property
    def n_in(self) -> int:
        return self.source.shape[1]

    def n_tiles(self, frames: Any = FRAMES) -> int:
        return ceil_div(self.source.shape[2], frames)


def strided(rows: Tensor) -> tuple[Tensor, int]:
    return rows, rows.stride(0)


@triton.jit
def count_frames(
    lengths: tl.tensor, item: tl.tensor, hop: tl.tensor, offset: tl.tensor, n_frames: tl.tensor
) -> tl.tensor:
    """A `hop` of 0 says that there are no lengths."""
    length = tl.load(lengths + item, hop > 0, 0)
    count = tl.where(length > 0, tl.maximum(length + offset, 0) // tl.maximum(hop, 1), 0)
    return tl.where(hop > 0, tl.minimum(count, n_frames), n_frames).to(tl.int32)


@triton.jit
def place_program(per_item: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The program's item, and its number within the item."""
    return (tl.program_id(0) // per_item).to(tl.int64), (tl.program_id(0) % per_item).to(tl.int64)


@triton.jit
def place_tile(n_rows: tl.tensor, n_frames: tl.tensor, SIZE: tl.constexpr) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """The item, the row and the first frame, with a program for each `SIZE` frames of each row."""
    n_tiles = tl.cdiv(n_frames, SIZE)
    item, row = (
        (tl.program_id(0) // n_tiles // n_rows).to(tl.int64),
        (tl.program_id(0) // n_tiles % n_rows).to(tl.int64),
    )
    return item, row, tl.program_id(0) % n_tiles * SIZE


@triton.jit
def store_gradient(dx: tl.tensor, grad: tl.tensor, exists: tl.tensor, fits: tl.tensor, adds: tl.tensor) -> None:
    """`fits` marks the places within the tensor, and `exists` those within the item."""
    if adds != 0:
        grad += tl.load(dx, exists, 0.0)
    tl.store(dx, tl.where(exists, grad, 0.0), fits)
