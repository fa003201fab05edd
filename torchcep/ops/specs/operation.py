"""The interface of all work that a back end may have kernels for."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from torch import Tensor

Shape = tuple[int, ...]
# Draws uniform float32 values from 0 to 1, in the shape that it is given.
Uniform = Callable[..., Tensor]


class Operation(Protocol):
    """A named tuple of settings, whose ``repr`` is its serialised form. It turns tensors into a result and an extra.

    The extra has no gradient. Where the `reference` gives none, a back end may use it to keep values for backward.
    An input that the operation can do without, such as the lengths, may be None. One that has a GPU kernel also has
    ``example(uniform)``, which gives small inputs for the self-check.
    """

    def reference(self, *inputs: Any, **named: Any) -> tuple[Tensor, Tensor | None]:
        """The definition, in PyTorch."""

    def empty_results(self, first: Tensor) -> tuple[Tensor, Tensor]:
        """An uninitialised result and extra, given the first input."""

    def learnable_tables(self) -> Sequence[int]:
        """The indices of the inputs, beside the first, whose gradients the kernels give."""
