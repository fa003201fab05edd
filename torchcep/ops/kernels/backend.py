"""What a back end says of itself. Each folder of kernels has one such record, which is cheap to import."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..specs.fused import Variant
from ..specs.operation import Operation
from ..specs.steps import Step

# A tail is judged step by step, so the steps here hold no others.
Work = Variant | Step | Operation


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
    # The uninitialised result and extra of an operation, as its launcher makes them.
    empty_results: Callable[[Any, Tensor], tuple[Tensor, Tensor]] = lambda work, first: work.empty_results(first)
    # Kernels that are compiled on the user's machine must pass a self-check against the reference before use.
    needs_self_check: bool = False
    # For that check: small operations that between them run the same compiled kernels as the given one.
    probes: Callable[[Operation], Sequence[Operation]] = lambda operation: [operation]
    # What to add to the message if that check raises.
    advice_on_failure: Callable[[], str] = lambda: ""
