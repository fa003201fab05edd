from types import SimpleNamespace

import pytest
import torch
from torch.overrides import TorchFunctionMode

from torchcep.stages.inputs import flat_lengths


@pytest.mark.parametrize("device", ["cuda", "mps"])
def test_a_copy_to_a_device_never_reads_the_callers_lengths_later(device):
    class LateCopies(TorchFunctionMode):
        """As from pinned memory, a copy that does not block reads its source only when the device gets to it."""

        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function is torch.Tensor.to:
                return args[0] if kwargs.get("non_blocking") else args[0].clone()
            return function(*args, **(kwargs or {}))

    lengths, signal = torch.tensor([3200, 1600]), SimpleNamespace(shape=(2, 3200), device=torch.device(device))
    with LateCopies():
        moved = flat_lengths(lengths, signal, 1, "samples")
    lengths //= 160
    assert moved.tolist() == [3200, 1600]
