"""The interface of a back end. Each folder of kernels has one such record, which is cheap to import."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..settings import Operands
from ..specs.fused import Fused
from ..specs.operation import Operation
from ..specs.steps import Step

# A tail is supported if each of its steps is, so the steps here hold no others.
Work = Step | Operation
# From an operation's inputs to its result and its extra.
Launch = Callable[[Sequence[Any]], tuple[Tensor, Any]]


@dataclass(frozen=True, eq=False)
class Backend:
    """Each ``why_`` function gives a reason, as a clause, or None if there is nothing against it."""

    name: str
    # Whether it can run on a device, with what is installed.
    why_unavailable: Callable[[torch.device], str | None]
    # Whether it has kernels for some work.
    why_unsupported: Callable[[Work], str | None]
    # These import and return its launchers: modules with a `forward` and a `backward`.
    fused: Callable[[], Any] = lambda: None
    operations: Callable[[], Any] = lambda: None
    # For a back end that gains by it: a function of the inputs alone, with all else worked out beforehand.
    prepare: Callable[[Any], Launch] | None = None
    # The uninitialised result and extra of an operation, as its launcher makes them.
    empty_results: Callable[[Any, Tensor], tuple[Tensor, Tensor]] = lambda work, first: work.empty_results(first)
    # Kernels that are compiled on the user's machine must pass a self-check against the reference before use.
    needs_self_check: bool = False
    # For that check: small operations that between them run the same compiled kernels as the given one.
    probes: Callable[[Operation], Sequence[Operation]] = lambda operation: [operation]
    # What to add to the message if that check raises.
    advice_on_failure: Callable[[], str] = lambda: ""

    def forward(self, operation: Operation, inputs: Sequence[Any]) -> tuple[Tensor, Tensor | None]:
        if self.prepare is not None:
            return self.prepare(operation)(inputs)
        if type(operation) is Fused:
            return self.fused().forward(Operands._make(inputs), operation.settings), None
        return self.operations().forward(operation, inputs)

    def backward(
        self, operation: Operation, inputs: Sequence[Any], extra: Tensor | None, grad: Tensor, wanted: Sequence[int]
    ) -> list[Tensor]:
        """The gradients of the inputs with the `wanted` indices."""
        places = 0, *operation.learnable_tables()
        if type(operation) is Fused:
            flags = [place in wanted for place in places]
            found = self.fused().backward(Operands._make(inputs), operation.settings, grad, flags)
            return [found[places.index(place)] for place in wanted]
        first, joined = self.operations().backward(operation, inputs, extra, grad, any(wanted))
        tables = joined.split([inputs[place].numel() for place in places[1:]]) if any(wanted) else ()
        return [tables[places.index(place) - 1].view_as(inputs[place]) if place else first for place in wanted]
