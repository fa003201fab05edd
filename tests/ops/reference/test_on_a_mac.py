"""A Mac's GPU runs the reference. There is none here, so the operators are held against torch's own list."""

import functools
import re
from importlib import resources

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchcep
from tests.cases import FRONTENDS
from tests.support import babble


@functools.cache
def operators_that_mps_lacks():
    """Those with kernels for some devices, and neither one for MPS nor one that is composed of others."""
    text = resources.files("torchgen").joinpath("packaged/ATen/native/native_functions.yaml").read_text()
    entries = {entry.partition("(")[0]: entry for entry in re.sub("#.*", "", text).split("- func: ")[1:]}

    def is_lacking(entry):
        if re.search(r"\bMPS\b|Composite", entry):
            return False
        delegate = re.search(r"structured_delegate: (\S+)", entry)
        return is_lacking(entries[delegate[1]]) if delegate else "dispatch:" in entry

    return {name for name, entry in entries.items() if is_lacking(entry)}


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.on_the_device = set()

    def __torch_dispatch__(self, operator, types, arguments=(), options=None):
        if any(isinstance(each, torch.Tensor) and each.is_meta for each in arguments):
            self.on_the_device.add(operator.name().removeprefix("aten::"))
        return operator(*arguments, **options or {})


@pytest.mark.parametrize("name", [*FRONTENDS, "dscc", "pncc"])
def test_no_front_end_needs_an_operator_that_mps_lacks(name):
    assert "special_ndtri" in operators_that_mps_lacks()
    frontend = FRONTENDS[name]() if name in FRONTENDS else torchcep.from_config(name)
    frontend, audio = frontend.to("meta"), babble(2, 4000).to("meta").requires_grad_()
    with Operators() as seen:
        frontend(audio, [4000, 3000]).sum().backward()
    assert seen.on_the_device and not seen.on_the_device & operators_that_mps_lacks()
