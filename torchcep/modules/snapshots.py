"""A module as it is now, for work that goes on while the module may be trained."""

from typing import Any, TypeVar

import torch
from torch import Tensor, nn

Module = TypeVar("Module", bound=nn.Module)


def in_eval_mode(module: Module) -> Module:
    """A twin in eval mode that shares all else. The module itself, which other threads may be using, stays as it is."""
    if isinstance(module, torch.jit.ScriptModule):
        return module
    twin, own = object.__new__(type(module)), vars(module)
    children = {name: None if child is None else in_eval_mode(child) for name, child in own["_modules"].items()}
    vars(twin).update(own, _modules=children, training=False)
    return twin


def frozen_copy(module: Module) -> Module:
    """It is in eval mode, and has its own parameters, buffers and tables. It shares all else, hooks included.

    ``copy.deepcopy`` would also copy the objects that hooks write to, and fails on many things that a stage may hold.
    """
    if isinstance(module, torch.jit.ScriptModule) or torch.compiler.is_compiling():
        return module
    own = vars(module)
    twin = object.__new__(type(module))
    vars(twin).update(
        own,
        training=False,
        **{name: _copied(own[name]) for name in own.get("_originals", ())},
        _parameters={name: _copied(tensor) for name, tensor in own["_parameters"].items()},
        _buffers={name: _copied(tensor) for name, tensor in own["_buffers"].items()},
        _modules={name: None if child is None else frozen_copy(child) for name, child in own["_modules"].items()},
    )
    return twin


def _copied(tensor: Tensor | None) -> Any:
    return None if tensor is None else tensor.detach().clone()
