"""The interface of a back end. Each folder of kernels has one such record, which is cheap to import."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..specs.operation import Operation
from ..specs.steps import Step

# A tail is supported if each of its steps is, so the steps here hold no others.
Work = Step | Operation


@dataclass(frozen=True, eq=False)
class Backend:
    """Each ``why_`` function gives a reason, as a clause, or None if there is nothing against it."""

    name: str
    # Whether it can run on a device, with what is installed.
    why_unavailable: Callable[[torch.device], str | None]
    # Whether it has kernels for some work.
    why_unsupported: Callable[[Work], str | None]
    # Imports and returns the module that launches them. Its ``forward(operation, inputs)`` gives the result and the
    # extra. Its ``backward(operation, inputs, extra, grad, wanted)`` gives the gradients by the inputs' indices.
    launcher: Callable[[], Any] = lambda: None
    # The uninitialised result and extra of an operation, as its launcher makes them.
    empty_results: Callable[[Any, Tensor], tuple[Tensor, Tensor]] = lambda work, first: work.empty_results(first)
    # Kernels that are compiled on the user's machine must pass a self-check against the reference before use.
    needs_self_check: bool = False
    # For that check: small operations that between them run the same compiled kernels as the given one.
    probes: Callable[[Operation], Sequence[Operation]] = lambda operation: [operation]
    # What to add to the message if that check raises.
    advice_on_failure: Callable[[], str] = lambda: ""

    def backward(
        self, operation: Operation, inputs: Sequence[Any], extra: Tensor | None, grad: Tensor, wanted: Sequence[int]
    ) -> list[Tensor]:
        """The gradients of the inputs with the `wanted` indices."""
        found = self.launcher().backward(operation, inputs, extra, grad, wanted)
        return [found[place] for place in wanted]


def with_table_gradients(
    operation: Operation, inputs: Sequence[Any], wanted: Sequence[int], backward: Callable[[Tensor | None], Tensor]
) -> dict[int, Tensor]:
    """`backward` returns the first input's gradient, and fills its argument with all the tables', joined."""
    if not any(wanted):
        return {0: backward(None)}
    sizes = {place: inputs[place].numel() for place in operation.learnable_tables()}
    first = backward(joined := inputs[0].new_empty(sum(sizes.values())))
    parts = zip(sizes, joined.split_with_sizes(list(sizes.values())), strict=True)
    return {0: first, **{place: part.view_as(inputs[place]) for place, part in parts}}
