"""OpenVINO, ExecuTorch and Core ML. `make elsewhere IN=runtimes` runs these."""

import numpy as np
import pytest
import torch
from torch.export import Dim

import torchcep
from tests.export.runtimes import EVERYWHERE, EXAMPLE, batch_of, worst_difference
from torchcep.export import StreamingStep
from torchcep.export.checking import run_in_steps

pytestmark = pytest.mark.filterwarnings("ignore")

FRONTENDS = {**EVERYWHERE, "robust_v2": lambda: torchcep.from_config("robust_v2")}


@pytest.fixture(autouse=True)
def without_telemetry(monkeypatch):
    """OpenVINO's converter reports its use, unless it believes that it runs in CI."""
    monkeypatch.setenv("CI", "true")


def program_of(module, inputs):
    if isinstance(module, StreamingStep):
        return torch.export.export(module, inputs)
    batch, samples = Dim("batch", max=4), Dim("samples", min=1000, max=160_000)
    return torch.export.export(module, inputs, dynamic_shapes=({0: batch, 1: samples}, {0: batch})[: len(inputs)])


def in_openvino(module, inputs, traced=True):
    import openvino

    graph = openvino.convert_model(module if traced else program_of(module, inputs), example_input=inputs)
    compiled = openvino.compile_model(graph, "CPU", {"INFERENCE_PRECISION_HINT": "f32"})
    return lambda *given: [torch.tensor(each) for each in compiled([value.numpy() for value in given]).to_tuple()]


def in_executorch(module, inputs, with_xnnpack=False):
    from executorch.backends.xnnpack.partition.xnnpack_partitioner import XnnpackPartitioner
    from executorch.exir import to_edge_transform_and_lower
    from executorch.runtime import Runtime

    partitioners = [XnnpackPartitioner()] if with_xnnpack else None
    lowered = to_edge_transform_and_lower(program_of(module, inputs), partitioner=partitioners)
    program = Runtime.get().load_program(lowered.to_executorch().buffer)
    return lambda *given: [result.clone() for result in program.load_method("forward").execute(given)]


RUNTIMES = {
    "OpenVINO": in_openvino,
    "OpenVINO, from a program": lambda module, inputs: in_openvino(module, inputs, traced=False),
    "ExecuTorch": in_executorch,
    "ExecuTorch with XNNPACK": lambda module, inputs: in_executorch(module, inputs, with_xnnpack=True),
}


@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.parametrize("name", FRONTENDS)
@pytest.mark.parametrize("runtime", RUNTIMES)
def test_speech_of_another_size_than_the_example(runtime, name, inputs, speech, record_property):
    frontend, batch = FRONTENDS[name]().eval(), batch_of(speech)[:inputs]
    (features,) = RUNTIMES[runtime](frontend, EXAMPLE[:inputs])(*batch)
    record_property(f"{runtime.split()[0].rstrip(',')}: {name}", worst := worst_difference(features, frontend, *batch))
    assert worst < 1e-3


@pytest.mark.parametrize("runtime", ["OpenVINO", "ExecuTorch"])
def test_a_streaming_step(runtime, speech, record_property):
    frontend, batch = torchcep.from_config("robust_v2_streaming").eval(), batch_of(speech)
    step = StreamingStep(frontend, 4)
    example = torch.zeros(3, step.chunk_length), torch.full((3,), step.chunk_length), *step.initial_state(3)
    features, _ = run_in_steps(step, RUNTIMES[runtime](step, example), *batch)
    record_property(f"{runtime}, in steps: robust_v2_streaming", worst := worst_difference(features, frontend, *batch))
    assert worst < 1e-3


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize("name", FRONTENDS)
def test_core_ml_converts(name, traced):
    """Only macOS can run the result."""
    import coremltools

    frontend, options = FRONTENDS[name]().eval(), {"compute_precision": coremltools.precision.FLOAT32}
    if traced:
        graph, shape = torch.jit.trace(frontend, EXAMPLE), (2, coremltools.RangeDim(1000, 160_000))
        options["inputs"] = [coremltools.TensorType(shape=shape), coremltools.TensorType(shape=(2,), dtype=np.int32)]
    else:
        graph = torch.export.export(frontend, EXAMPLE).run_decompositions({})
    description = coremltools.convert(graph, skip_model_load=True, **options).get_spec().description
    assert len(description.input) == 2 and len(description.output) == 1
