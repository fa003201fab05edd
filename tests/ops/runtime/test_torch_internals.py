"""A torch that has dropped the private names that we use makes us slower, and never wrong."""

import builtins

import pytest
import torch

import torchcep
from tests.support import FRONTENDS, babble, close, python
from torchcep.core.inspection import plan_of
from torchcep.ops.dispatch import operations
from torchcep.ops.runtime import torch_internals

# torch's own Python code needs these names too, so they are missing only while torchcep is imported.
WITHOUT_PRIVATE_NAMES = """
import sys, types, warnings, torch
from torch.autograd import forward_ad

queries = ["_is_any_autocast_enabled", "_len_torch_dispatch_stack", "_are_functorch_transforms_active"]
taken = [(torch._C, name, getattr(torch._C, name)) for name in [*queries, "_is_tracing"]]
taken.append((forward_ad, "_current_level", forward_ad._current_level))
for owner, name, _ in taken:
    delattr(owner, name)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    import torchcep
print(sum("slower paths" in str(warning.message) for warning in caught))
for owner, name, value in taken:
    setattr(owner, name, value)
torchcep.ops.runtime.torch_internals.forward_ad = types.SimpleNamespace()

from tests.support import FRONTENDS, babble

results = {}
for name, make in FRONTENDS.items():
    frontend, audio = make(), babble(2, 3000).requires_grad_()
    with torch.autocast("cpu"):
        features = frontend(audio, [3000, 1700])
    weights = torch.arange(features.numel()).view_as(features).cos()
    results[name] = features.detach(), torch.autograd.grad(features, audio, weights)[0]
    torch.testing.assert_close(torch.func.vmap(frontend)(audio), frontend(audio), atol=1e-3, rtol=0)
torch.save(results, sys.argv[1])
try:
    frontend(audio, [3001, 5])
except ValueError as error:
    print("too long" in str(error))
"""


@pytest.mark.exhaustive
def test_features_and_gradients_stay_right_without_torchs_private_queries(tmp_path):
    assert python("-c", WITHOUT_PRIVATE_NAMES, tmp_path / "results.pt").split() == ["4", "True"]
    for name, (features, gradient) in torch.load(tmp_path / "results.pt").items():
        audio = babble(2, 3000).requires_grad_()
        expected = FRONTENDS[name]()(audio, [3000, 1700])
        weights = torch.arange(expected.numel()).view_as(expected).cos()
        close(features, expected, 2e-4)
        close(gradient, torch.autograd.grad(expected, audio, weights)[0], 2e-3)


def test_a_stage_whose_hooks_cannot_be_seen_is_called_as_a_module():
    frontend = torchcep.MFCC()
    assert len(plan_of(frontend).bands.linear) == 1
    del frontend.stages[1]._backward_pre_hooks
    assert plan_of(frontend).tail == [frontend.stages[1]]


@pytest.mark.exhaustive
def test_compile_and_export_without_the_experimental_helpers(monkeypatch):
    plain_import = builtins.__import__

    def without_helpers(name, globals=None, *rest, **named):
        if (globals or {}).get("__name__") == "torchcep.ops.runtime.torch_internals" and name.startswith("torch."):
            raise ImportError(name)
        return plain_import(name, globals, *rest, **named)

    monkeypatch.setattr(builtins, "__import__", without_helpers)
    assert torch_internals.exportable_scan() is None and torch_internals.specialized(3) == 3
    frontend, audio = torchcep.PNCC(), babble(2, 900)
    close(torch.export.export(frontend, (audio,)).module()(audio), frontend(audio))

    # A compiler that ignores our mark traces into the choice of back end.
    monkeypatch.delattr(operations._chosen_name, "_dynamo_marked_constant")
    torch.compiler.reset()
    frontend = torchcep.MFCC(n_fft=416)
    close(torch.compile(frontend, backend="eager")(audio), frontend(audio))
