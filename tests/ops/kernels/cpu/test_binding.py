"""The extension's Python side: it takes tensors, checks them, and keeps none."""

import gc
import sys

import numpy as np
import pytest
import torch

import torchcep
from tests.support import babble, close, every_instruction_set, running_on
from torchcep.ops.dispatch.loops import filter_spans
from torchcep.ops.dispatch.operations import run
from torchcep.ops.kernels.cpu import operations
from torchcep.ops.reference.resampling import FilterShape
from torchcep.ops.settings import IN_FRAMES, ROOT, ZEROS, Settings
from torchcep.ops.specs import steps
from torchcep.ops.specs.fused import Fused
from torchcep.ops.specs.offsets import BoundedValues, Triangles
from torchcep.ops.specs.signals import OverlapAdd, Resampling, SpectralDistances, Stft
from torchcep.ops.specs.simulation import Mixing
from torchcep.ops.specs.tail import Tail

SETTINGS = Settings(8, 4, 8, 0, -4, ZEROS, False, ROOT, 0.5, 2.0, 1e-10)
WITH_EXAMPLES = (
    Fused(SETTINGS, 3, 2, torch.float32, True),
    Tail(steps.Series((steps.Deltas(1, 5), steps.Pcen(1e-6))), 3, IN_FRAMES),
    Mixing(6, 160, 16000, 1, True, IN_FRAMES),
    BoundedValues(2.0),
    Triangles(4, 9, True, False),
)
SHAPES = {
    Stft(SETTINGS): [(2, 20), (8,)],
    OverlapAdd(SETTINGS._replace(n_fft=10, win_length=10, count_offset=-6)): [(2, 3, 6, 2), (10,)],
    Resampling(FilterShape(2, 3, 4, 1, 2)): [(2, 30), None, (3, 4)],
    SpectralDistances(0.1): [(2, 5, 7), (2, 5, 7)],
}
every_operation = pytest.mark.parametrize("operation", [*WITH_EXAMPLES, *SHAPES], ids=lambda each: type(each).__name__)


def inputs_for(operation):
    if hasattr(operation, "example"):
        return list(operation.example(torch.rand))
    return [shape and torch.rand(shape) for shape in SHAPES[operation]]


def each_replaced(inputs, change, first=0):
    for place, tensor in enumerate(inputs):
        if tensor is not None and place >= first:
            yield [*inputs[:place], change(tensor), *inputs[place + 1 :]]


@every_operation
def test_any_layout_in_memory_gives_the_same_result(operation):
    def spread_out(tensor):
        return torch.stack([tensor, tensor], -1)[..., 0]

    def negated_lazily(tensor):
        return torch._neg_view(-tensor) if tensor.is_floating_point() else tensor

    inputs = inputs_for(operation)
    expected, _ = operations.forward(operation, inputs)
    for changed in (*each_replaced(inputs, spread_out), *each_replaced(inputs, negated_lazily)):
        assert torch.equal(operations.forward(operation, changed)[0], expected)


@every_operation
def test_an_input_of_another_size_type_or_device_is_refused(operation):
    inputs = inputs_for(operation)
    shortened = each_replaced(inputs, lambda tensor: tensor[..., :-1], first=1)
    # The fused operation converts its waveform, and the first input gives the others their sizes.
    narrowed = each_replaced(inputs, lambda tensor: tensor.to(torch.int8), first=type(operation) is Fused)
    for changed in (*shortened, *narrowed, *each_replaced(inputs, lambda tensor: tensor.to("meta"))):
        with pytest.raises((ValueError, RuntimeError), match=r"must be|split_with_sizes"):
            operations.forward(operation, changed)


@every_operation
def test_a_call_keeps_no_reference_and_leaks_no_object(operation):
    inputs = inputs_for(operation)

    def calls():
        for _ in range(50):
            result, extra = operations.forward(operation, inputs)
            operations.backward(operation, inputs, extra, result, (0, *operation.learnable_tables()))
            with pytest.raises(ValueError, match="must be"):
                operations.forward(operation, [inputs[0].to("meta"), *inputs[1:]])
        gc.collect()
        references = [sys.getrefcount(each) for each in (*filter(torch.is_tensor, inputs), operation)]
        return references, sys.getallocatedblocks()

    references, blocks = zip(*(calls() for _ in range(5)), strict=True)
    # A leak grows in every round, and the interpreter's own caches in only some.
    assert references[-1] == references[0] and min(np.diff(blocks)) < 25


@every_instruction_set
def test_the_spectral_distances_and_their_gradients_are_those_of_the_reference(kernel):
    spectra, grad = (
        [babble(3, 7, 999, seed=seed).square().requires_grad_() for seed in (0, 1)],
        torch.tensor([1.0, -2.0, 3.0]),
    )
    operation, exact = SpectralDistances(1e-4), [each.detach().double().requires_grad_() for each in spectra]
    with running_on(kernel):
        found, expected = run(operation, *spectra)[0], operation.reference(*exact)[0]
        gradients = torch.autograd.grad(found, spectra, grad)
    for ours, truth in zip(
        (found, *gradients), (expected, *torch.autograd.grad(expected, exact, grad.double())), strict=True
    ):
        close(ours, truth)


def test_a_filters_span_runs_from_its_first_weight_to_its_last_and_an_empty_one_has_all_bins():
    weights = torch.tensor([[0, 1, 0, -2, 0], [3, 0, 0, 0, 0], [0, 0, 0, 0, torch.nan], [0, 0, 0, 0, 0]])
    for backend in ("native", "reference"):
        with torchcep.use_backend(backend):
            assert filter_spans(weights.requires_grad_()).tolist() == [[1, 4], [0, 1], [4, 5], [0, 5]]
