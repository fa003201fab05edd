"""The interface of all work before and after the fused operation."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from torch import Tensor

Shape = tuple[int, ...]
# Draws uniform float32 values from 0 to 1, in the shape that it is given.
Uniform = Callable[..., Tensor]


class Operation(Protocol):
    """A named tuple of settings, whose ``repr`` is its serialised form. It turns tensors into a result and an extra.

    The extra has no gradient. Where the `reference` gives none, a back end may use it to keep values for backward.
    If the second input is the lengths, it may be None, with `NO_LENGTHS` as the operation's counter.
    """

    def reference(self, *inputs: Any) -> tuple[Tensor, Tensor | None]:
        """The definition, in PyTorch."""

    def input_shapes(self, first: Shape) -> Sequence[Shape]:
        """The shapes of all inputs, given that of the first."""

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        """An uninitialised result and extra, given the first input."""

    def learnable_tables(self) -> Sequence[int]:
        """The indices of the inputs, beside the first, whose gradients the kernels give."""

    def example(self, uniform: Uniform) -> list[Tensor]:
        """Small inputs, for the self-check."""
