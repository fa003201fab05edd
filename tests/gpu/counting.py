"""Counts a call's launches: those of our kernels, and one for each of torch's operations that moves data."""

import contextlib
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchcep.ops.dispatch import backends, self_check

_FREE = ("empty", "_unsafe_view", "transpose_", "squeeze_")


class TorchOperations(TorchDispatchMode):
    """Looks inside our own operators. Each of the others reads its inputs once, and writes its outputs once."""

    def __init__(self):
        super().__init__()
        self.names, self.bytes = [], 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        if operation.namespace == "torchcep":
            with self:
                return operation.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *arguments, **(options or {}))
        result = operation(*arguments, **(options or {}))
        tensors = [value for value in tree_leaves((arguments, result)) if isinstance(value, torch.Tensor)]
        if not operation.is_view and not any(word in str(operation) for word in _FREE):
            self.names.append(str(operation))
            self.bytes += sum(min(each.nbytes, each.untyped_storage().nbytes()) for each in tensors)
        return result


@contextlib.contextmanager
def without_running(gpu):
    """Kernels are compiled and launched, but do nothing, so nothing can check them."""
    gpu.executes = False
    with mock.patch.object(self_check, "_verdict", lambda *_: None), mock.patch.object(backends, "_chosen", {}):
        yield
    gpu.executes = True


def launches_of(gpu, call):
    """The call's result, and the names of what it launched."""
    before = len(gpu.launches)
    # Lengths on a GPU cannot be read, so they are not here.
    with TorchOperations() as seen, mock.patch("torchcep.stages.inputs._can_read", lambda lengths: False):
        result = call()
    return result, [launch.name for launch in gpu.launches[before:]] + seen.names


def count_passes(gpu, frontend, batch, samples):
    """The launches of inference; of a forward pass that needs every gradient; and of its backward pass."""
    audio, lengths = torch.zeros(batch, samples), torch.full((batch,), samples - 100)
    with without_running(gpu):
        with torch.no_grad():
            _, inference = launches_of(gpu, lambda: frontend(audio, lengths))
        audio.requires_grad_()
        features, forward = launches_of(gpu, lambda: frontend(audio, lengths))
        grad = torch.ones_like(features)
        _, backward = launches_of(gpu, lambda: torch.autograd.grad(features, [audio, *frontend.parameters()], grad))
    return inference, forward, backward
