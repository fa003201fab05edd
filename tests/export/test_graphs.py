"""torch.compile, torch.export and tracing, at other shapes than those they saw."""

import itertools
import random

import pytest
import torch
from torch.export import Dim
from torch.utils._python_dispatch import TorchDispatchMode

import torchcep
from tests.support import FRONTENDS, TRITON_DEVICE, babble, close, on_triton, python, usually

EXAMPLE = babble(3, 4000), torch.tensor([4000, 2000, 3000])
OTHERS = [
    (babble(2, 6100, seed=1), torch.tensor([900, 6100])),
    (babble(5, 2500, seed=2), torch.tensor([2500, 0, 100, 700, 2499])),
]
NAMED = ("Fbank", "MFCC", "RootCepstrum", "DSCC", "CepstralTimeMatrix", "DecorrelatedCepstrum", "PNCC", "PCEN")


@pytest.fixture(autouse=True)
def with_nothing_compiled():
    """torch keeps the loop of an earlier export, and would hold the next one to a condition on its length."""
    torch.compiler.reset()


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["RootCepstrum", "PNCC with DSCC"])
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


@pytest.mark.parametrize(
    ("name", "inputs"), usually(itertools.product(FRONTENDS, (1, 2)), ("MFCC", 1), ("DSCC", 2), ("stacked", 2))
)
def test_compile_takes_one_graph_for_all_shapes(name, inputs):
    frontend = FRONTENDS[name]()
    compiled = torch.compile(frontend, fullgraph=True, dynamic=True, backend="eager")
    for place, other in enumerate(OTHERS):
        with torch.compiler.set_stance("fail_on_recompile" if place else "default"):
            close(compiled(*other[:inputs]), frontend(*other[:inputs]))


@pytest.mark.parametrize(
    ("name", "backend"),
    usually(
        [("RootCepstrum", "inductor"), *itertools.product(("RootCepstrum", "PNCC", "DSCC"), ["aot_eager"])],
        ("RootCepstrum", "aot_eager"),
    ),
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


@pytest.mark.exhaustive
@pytest.mark.parametrize(("backend", "n_fft"), [("auto", 416), on_triton("triton", 512)])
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
@pytest.mark.parametrize("inputs", usually([1, 2], 2))
@pytest.mark.parametrize("name", [*(name for name in NAMED if name != "PNCC"), "roots with DSCC", "stored statistics"])
def test_a_trace_passes_torchs_check_and_keeps_the_length_free(name, inputs):
    frontend = FRONTENDS[name]()
    close(torch.jit.trace(frontend, EXAMPLE[:inputs])(*OTHERS[1][:inputs]), frontend(*OTHERS[1][:inputs]), 2e-4)


@pytest.mark.parametrize("name", usually(FRONTENDS, "RootCepstrum"))
def test_export_puts_no_condition_on_named_dimensions(name):
    batch, samples, frontend = Dim("batch"), Dim("samples", min=1500), FRONTENDS[name]().eval()
    program = torch.export.export(frontend, EXAMPLE, dynamic_shapes=({0: batch, 1: samples}, {0: batch}))
    assert "torchcep" not in {getattr(node.target, "namespace", "") for node in program.graph.nodes}
    close(program.module()(*OTHERS[0]), frontend(*OTHERS[0]), 2e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(24))
def test_a_graph_cuts_the_same_frames_under_any_convention(seed):
    pick = random.Random(seed).choice
    win_length, remove_dc = pick([2, 16, 23, 50]), pick([False, True])
    n_fft = pick([win_length, 53, 64, 256])
    frontend = torchcep.FrontEnd(
        filterbank=torch.eye(n_fft // 2 + 1),
        win_length=win_length,
        hop_length=pick([1, 7, 16, 70]),
        n_fft=n_fft,
        remove_dc=remove_dc,
        power=pick([1.0, 2.0]),
        conventions={
            "framing": pick(["whole", "center", "kaldi", (-2, -2), (2, -1), (-1, 2)]),
            "padding": pick(["reflect", "zeros", "symmetric"]),
            "preemphasis_over": "frame" if remove_dc else pick(["frame", "signal"]),
        },
    )
    lengths = torch.tensor([333, 140, 3, 0])
    audio = (babble(4, 333) + 0.1).masked_fill(torch.arange(333) >= lengths[:, None], torch.nan)
    close(torch.jit.trace(frontend, EXAMPLE, check_trace=False)(audio, lengths), frontend(audio, lengths))


class AsOnTensorCores(TorchDispatchMode):
    """Rounds the factors of each matrix product to TF32's ten bits."""

    def __torch_dispatch__(self, function, types, arguments=(), named=None):
        if function.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm, torch.ops.aten.matmul):
            arguments = [
                ((each.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32) for each in arguments
            ]
        return function(*arguments, **named or {})


def test_an_exported_program_is_right_under_tf32_and_autocast_unless_it_is_made_fast():
    # Harmonics that fall by 60 dB, as a vowel's do.
    harmonics = torch.arange(1, 60)[:, None].double()
    audio = (
        (0.2 * 10 ** (-harmonics / 20) * torch.sin(harmonics * torch.arange(4000) / 20)).sum(0, keepdim=True).float()
    )
    frontend = torchcep.Fbank(window="hann", preemphasis=0, deltas=1)
    safe, expected = torch.export.export(frontend, (audio,)).module(), frontend(audio)
    with torchcep.export.fast_graphs():
        fast = torch.export.export(frontend, (audio,)).module()
    with torch.autocast("cpu"):
        close(safe(audio), expected, 1e-2, scale=1)
    close(fast(audio), expected, 1e-2, scale=1)
    with AsOnTensorCores():
        close(safe(audio), expected, 1e-2, scale=1)
        assert (fast(audio) - expected).abs().max() > 0.2
