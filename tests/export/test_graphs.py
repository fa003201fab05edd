"""torch.compile, torch.export, ONNX and tracing, at other shapes than those they saw."""

import onnxruntime
import pytest
import torch
from torch.export import Dim

import torchcep
from tests.support import FRONTENDS, TRITON_DEVICE, babble, close, on_triton, python

EXAMPLE = babble(3, 4000), torch.tensor([4000, 2000, 3000])
OTHERS = [
    (babble(2, 6100, seed=1), torch.tensor([900, 6100])),
    (babble(5, 2500, seed=2), torch.tensor([2500, 0, 100, 700, 2499])),
]
NAMED = ("Fbank", "MFCC", "RootCepstrum", "DSCC", "CepstralTimeMatrix", "DecorrelatedCepstrum", "PNCC", "PCEN")
USUALLY_COMPILED = {("MFCC", 1), *((name, 2) for name in ("DSCC", "PNCC", "stored DSCC", "Kaldi", "NeMo's stages"))}


@pytest.fixture(autouse=True)
def with_nothing_compiled():
    """torch keeps the loop of an earlier export, and would hold the next one to a condition on its length."""
    torch.compiler.reset()


def both_ways(usual):
    cases = [(name, inputs) for name in FRONTENDS for inputs in (1, 2)]
    marked = [pytest.param(*case, marks=() if case in usual else pytest.mark.exhaustive) for case in cases]
    return pytest.mark.parametrize(("name", "inputs"), marked)


def dynamic(inputs):
    return ({0: Dim.DYNAMIC, 1: Dim.DYNAMIC}, {0: Dim.DYNAMIC})[:inputs]


# An export takes seconds. The usual run has those of tests/export.
@both_ways(usual=())
def test_onnx_runtime_and_the_exported_program_match_eager(name, inputs, record_property):
    frontend = FRONTENDS[name]().eval()
    program = torch.onnx.export(frontend, EXAMPLE[:inputs], dynamic_shapes=dynamic(inputs), verbose=False)
    assert "torchcep" not in {getattr(node.target, "namespace", "") for node in program.exported_program.graph.nodes}
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    for other in (*OTHERS, (babble(1, 520), torch.tensor([520])), (babble(2, 90), torch.tensor([90, 0]))):
        feed = {declared.name: value.numpy() for declared, value in zip(session.get_inputs(), other, strict=False)}
        found, expected = torch.from_numpy(session.run(None, feed)[0]), frontend(*other[:inputs]).detach()
        torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)
        record_property("ONNX Runtime against eager", max((found - expected).abs().flatten().tolist(), default=0))
    close(program.exported_program.module()(*OTHERS[0][:inputs]), frontend(*OTHERS[0][:inputs]), 2e-4)


@pytest.mark.parametrize("name", ["RootCepstrum", pytest.param("PNCC with DSCC", marks=pytest.mark.exhaustive)])
def test_an_exported_program_runs_where_torchcep_cannot_be_imported(name, tmp_path):
    batch, samples, frontend = Dim("batch"), Dim("samples", min=1000), FRONTENDS[name]().eval()
    program = torch.export.export(frontend, EXAMPLE, dynamic_shapes=({0: batch, 1: samples}, {0: batch}))
    torch.export.save(program, tmp_path / f"{name}.pt2")
    torch.save((OTHERS[1], frontend(*OTHERS[1]).detach()), tmp_path / f"{name}.pt")
    script = """
import pathlib, sys, torch
sys.modules["torchcep"] = None
for path in pathlib.Path(sys.argv[1]).glob("*.pt2"):
    inputs, expected = torch.load(path.with_suffix(".pt"))
    print(torch.allclose(torch.export.load(path).module()(*inputs), expected, atol=1e-3))
"""
    assert python("-c", script, tmp_path).split() == ["True"]


@both_ways(USUALLY_COMPILED)
def test_compile_takes_one_graph_for_all_shapes(name, inputs):
    frontend = FRONTENDS[name]()
    compiled = torch.compile(frontend, fullgraph=True, dynamic=True, backend="eager")
    for place, other in enumerate(OTHERS):
        with torch.compiler.set_stance("fail_on_recompile" if place else "default"):
            close(compiled(*other[:inputs]), frontend(*other[:inputs]))


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *((name, "aot_eager") for name in ("RootCepstrum", "PNCC", "DSCC")),
        pytest.param("RootCepstrum", "inductor", marks=pytest.mark.exhaustive),
    ],
)
def test_compiled_training_keeps_the_kernel_and_its_gradients(name, backend):
    frontend = FRONTENDS[name]()
    with torchcep.use_backend("native"):
        found, expected = (
            torch.autograd.grad(layer(*EXAMPLE).sin().sum(), list(frontend.parameters()))
            for layer in (torch.compile(frontend, fullgraph=True, backend=backend), frontend)
        )
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, 1e-3)


@pytest.mark.parametrize(("backend", "n_fft"), [("auto", 448), on_triton("triton", 512)])
def test_compile_also_takes_the_other_back_ends_in_one_graph(backend, n_fft):
    device = TRITON_DEVICE if backend == "triton" else "cpu"
    frontend, audio = torchcep.RootCepstrum(n_mels=4, n_ceps=2, n_fft=n_fft, learn_edges=True), babble(2, 900)
    expected = frontend(audio)
    with torchcep.use_backend(backend):
        features = torch.compile(frontend.to(device), fullgraph=True, dynamic=True, backend="aot_eager")(
            audio.to(device)
        )
        features.sum().backward()
    close(features, expected)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("inputs", [1, 2])
@pytest.mark.parametrize("name", [*(name for name in NAMED if name != "PNCC"), "roots with DSCC", "stored statistics"])
def test_a_trace_passes_torchs_check_and_keeps_the_length_free(name, inputs):
    frontend = FRONTENDS[name]()
    close(torch.jit.trace(frontend, EXAMPLE[:inputs])(*OTHERS[1][:inputs]), frontend(*OTHERS[1][:inputs]), 2e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", FRONTENDS)
def test_export_puts_no_condition_on_named_dimensions(name):
    batch, samples, frontend = Dim("batch"), Dim("samples", min=1500), FRONTENDS[name]().eval()
    program = torch.export.export(frontend, EXAMPLE, dynamic_shapes=({0: batch, 1: samples}, {0: batch}))
    close(program.module()(*OTHERS[0]), frontend(*OTHERS[0]), 2e-4)
