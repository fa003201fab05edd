"""What the work before and after the fused operation must offer, for kernels to take it."""

from collections.abc import Callable, Sequence
from typing import Protocol

from torch import Tensor

Shape = tuple[int, ...]
# Gives float32 values from 0 to 1, in a shape.
Uniform = Callable[..., Tensor]


class Operation(Protocol):
    """A named tuple of numbers, whose ``repr`` says all about it. It turns inputs into a result and an extra.

    The extra has no gradient. Where the `reference` gives none, it is what the kernels keep for backward.
    """

    def reference(self, *inputs: Tensor) -> tuple[Tensor, Tensor | None]:
        """The definition, in PyTorch."""

    def input_shapes(self, first: Shape) -> Sequence[Shape]:
        """Those that go with a first input of this shape."""

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]: ...

    def learnable_tables(self) -> Sequence[int]:
        """The places of the inputs, beside the first, whose gradients the kernels give."""

    def probes(self) -> Sequence["Operation"]:
        """Small operations that between them run the same compiled kernels."""

    def example(self, uniform: Uniform) -> list[Tensor]:
        """Small inputs for a probe."""
