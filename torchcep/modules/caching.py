"""Caches learned weights and exponents while their offsets are unchanged."""

import operator
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..ops.dispatch.backends import NATIVE, operations_backend
from ..ops.runtime.modes import can_bypass_dispatcher
from ..ops.runtime.torch_internals import has_hooks
from .base import OffsetModule, is_built_in


class _Memo(NamedTuple):
    """An edit through ``.data`` or NumPy bumps no version, so each tensor that a user can reach is kept with a copy."""

    attributes: list[Any]
    reachable: list[tuple[Tensor, Tensor]]
    offset: Tensor
    result: Any

    def still_holds(self, attributes: dict[str, Any], offset: Tensor) -> bool:
        if len(attributes) != len(self.attributes) or not all(map(operator.is_, attributes.values(), self.attributes)):
            return False
        for tensor, copy in self.reachable:
            if tensor.requires_grad or not torch.equal(tensor, copy):
                return False
        return torch.equal(offset, self.offset)


# Kept outside the modules, so that no copy, pickle or replica of a module carries its cache.
_memos: weakref.WeakKeyDictionary[Any, _Memo] = weakref.WeakKeyDictionary()


def cached_call(module: Any) -> Any:
    """``module()``, cached while its offset is unchanged. The caller must neither edit nor hand on a bank's weights."""
    if has_hooks(module):
        return module()
    # Module's own look-up and call are slow enough to show on a short clip.
    own = module.__dict__
    offset = own["_parameters"].get("offset")
    if offset is None or not can_bypass_dispatcher(offset) or operations_backend(offset) is not NATIVE:
        return module.forward()
    if (memo := _memos.get(module)) is not None and memo.still_holds(own, offset):
        return memo.result
    if not (isinstance(module, OffsetModule) and is_built_in(module) and len(own["_parameters"]) == 1):
        return module.forward()
    tables = {name: own[name] for name in own["_originals"]}
    if any(table.requires_grad for table in tables.values()):
        return module.forward()
    # A later call may save the result for backward, which a tensor from inference mode refuses.
    with torch.inference_mode(False), torch.no_grad():
        result = module.forward()
        reachable = [table for name, table in tables.items() if not name.startswith("_")]
        reachable += [result] if isinstance(result, Tensor) else []
        _memos[module] = _Memo(list(own.values()), [(each, each.clone()) for each in reachable], offset.clone(), result)
    return result
