"""Every use of a private or experimental name of torch. Each has a fallback that may be slower, but is right.

Only ``nn.Module``'s interface for subclasses is used elsewhere: ``_apply``, ``_load_from_state_dict``, and a module's
own ``_modules`` and ``_buffers``.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

Function = TypeVar("Function", bound=Callable[..., Any])
# Whether a function that is `constant_under_compile` may be given a module.
CONSTANTS_TAKE_MODULES = torch.__version__ >= "2.13.0a0"


def _assume_true() -> bool:
    return True


def _query(name: str) -> Callable[[], Any]:
    """A private query of torch's state. If it is gone, the answer is "yes", which leads to plain PyTorch."""
    query = getattr(getattr(torch, "_C", None), name, None)
    if query is None:
        _warn_of_fallback(name)
    return query or _assume_true


def _warn_of_fallback(name: str) -> None:
    message = f"torch {torch.__version__} has no {name}, so torchcep takes slower paths. Upgrade torchcep."
    warnings.warn(message, RuntimeWarning, stacklevel=3)


is_any_autocast_enabled = _query("_is_any_autocast_enabled")
is_dispatch_mode_active = _query("_len_torch_dispatch_stack")
is_function_transform_active = _query("_are_functorch_transforms_active")
# The public one is right too, and three times as slow.
is_tracing = getattr(getattr(torch, "_C", None), "_is_tracing", torch.jit.is_tracing)
if not hasattr(forward_ad, "_current_level"):
    _warn_of_fallback("_current_level")


def is_forward_mode_active() -> bool:
    return getattr(forward_ad, "_current_level", 0) >= 0


def is_in_backward() -> bool:
    """Whether autograd is running this thread, as when checkpointing repeats a forward pass."""
    query = getattr(getattr(torch, "_C", None), "_current_graph_task_id", None)
    return query is not None and query() != -1


def has_hooks(module: nn.Module, if_unknown: bool = True) -> bool:
    """Whether calling `module` runs more than its `forward`."""
    own = module.__dict__
    try:
        return bool(
            own["_forward_hooks"] or own["_forward_pre_hooks"] or own["_backward_hooks"] or own["_backward_pre_hooks"]
        )
    except KeyError:
        return if_unknown


def current_stream(index: int) -> int:
    """The address of a GPU's current stream. The public way makes an object, which takes longer than a launch."""
    query = getattr(getattr(torch, "_C", None), "_cuda_getCurrentRawStream", None)
    return torch.cuda.current_stream(index).cuda_stream if query is None else query(index)


def constant_under_compile(function: Function) -> Function:
    """``torch.compiler.assume_constant_result``, without the second that importing the compiler takes.

    A torch that ignores the mark traces into `function`, and at worst breaks the graph there.
    """
    if "torch._dynamo" in sys.modules:
        return torch.compiler.assume_constant_result(function)
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@constant_under_compile
def is_exporting() -> bool:
    """Where the compiler of torch 2.11 meets ``torch.compiler.is_exporting()`` itself, it always takes it for true."""
    return torch.compiler.is_exporting()


def break_graph(reason: str) -> None:
    """Ends the graph that is being compiled, if any. Where it must stay whole, the error gives the `reason`."""
    if torch.compiler.is_dynamo_compiling() and hasattr(torch._dynamo, "graph_break"):
        torch._dynamo.graph_break(reason)


def with_static_shape(tensor: Tensor) -> Tensor:
    """Asks ``torch.compile`` to fix its shape, as a buffer's is. A torch that ignores this compiles more often."""
    tensor._dynamo_static_indices = set(range(tensor.ndim))  # type: ignore[attr-defined]
    return tensor


def specialized(value: Any) -> Any:
    """A number that ``torch.compile(dynamic=True)`` has made a symbol, as a constant of the graph."""
    if not isinstance(value, int | float):
        return value
    try:
        from torch.fx.experimental.symbolic_shapes import guard_scalar
    except ImportError:
        return value
    return guard_scalar(value)


def is_fake(tensor: Tensor) -> bool:
    """Whether it, or what is computed from it now, only stands for a tensor, as under ``FakeTensorMode``."""
    if type(tensor) in (Tensor, nn.Parameter) and not is_dispatch_mode_active():
        return False
    try:
        from torch._guards import active_fake_mode
        from torch._subclasses.fake_tensor import is_fake as query
    except ImportError:
        return True
    return query(tensor) or active_fake_mode() is not None


def is_batch_of_gradients(grad: Tensor) -> bool:
    """Whether it is one of several that ``is_grads_batched`` runs at once."""
    query = getattr(getattr(getattr(torch, "_C", None), "_functorch", None), "is_legacy_batchedtensor", None)
    return query is None or query(grad)


def exportable_scan() -> Callable[..., Any] | None:
    """The loop that exporters record whole. Without it they unroll a Python loop, and so fix the length."""
    try:
        from torch._higher_order_ops.scan import scan
    except ImportError:
        return None
    return scan


def is_surely(condition: Any) -> bool:
    """Whether a condition on sizes holds for all that a graph will take. Asking puts no limit on them."""
    if not torch.compiler.is_compiling() and isinstance(condition, bool):
        return condition
    try:
        from torch.fx.experimental.symbolic_shapes import statically_known_true
    except ImportError:
        return False
    return statically_known_true(condition)
