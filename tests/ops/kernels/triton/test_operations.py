"""The Triton kernels before and after the fused operation, against the reference in float64."""

import warnings

import pytest
import torch

import torchcep
from tests import cases
from tests.gpu.process import on_stand_in
from tests.support import FRONTENDS, babble, close, moved, needs_triton, sampled, usually
from torchcep import stages

interpreted = [needs_triton, pytest.mark.skipif(torch.cuda.is_available(), reason="the interpreter is off")]


def in_the_interpreter(test):
    for mark in [*interpreted, pytest.mark.filterwarnings("ignore::RuntimeWarning")]:
        test = mark(test)
    return test


@pytest.mark.parametrize("name", cases.STAGES)
@on_stand_in
def test_a_compiled_stage_with_short_and_empty_items(gpu, name):
    cases.check_stage(name, [40, 1, 0, 3, 17])
    assert bool(gpu.launches) == (name != "limited range")


@pytest.mark.parametrize("name", usually(cases.STAGES, "three deltas", "mean and variance", "ranks", "PCEN"))
@on_stand_in
def test_a_compiled_stage_over_several_tiles_with_no_lengths(gpu, name):
    # Its recursions take a frame at a time, so there length adds nothing.
    cases.check_stage(name, [30 if "suppression" in name else 530])


@pytest.mark.parametrize("name", usually(cases.FRONTENDS, "words"))
@on_stand_in
def test_a_compiled_front_end(gpu, name):
    with warnings.catch_warnings():
        # A kernel that fails its self-check gives way to the reference, with only a warning.
        warnings.simplefilter("error", RuntimeWarning)
        cases.check_frontend(name, "auto")
    assert {"fused_forward", "fused_backward"} < {launch.name for launch in gpu.launches}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", sampled(FRONTENDS, "stored statistics", "stacked", "Kaldi", "Whisper", "DSCC"))
@on_stand_in
def test_every_front_end_gives_the_references_features_and_gradients(gpu, name):
    audio, lengths = babble(2, 2500), torch.tensor([2500, 1300])
    found, expected = (cases.results(FRONTENDS[name](), audio, lengths, backend) for backend in ("auto", "reference"))
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, 1e-3)


@on_stand_in
def test_a_stream_gives_the_features_of_one_call(gpu):
    frontend, audio = torchcep.from_config("robust_v2_streaming").eval(), babble(2500)
    stream = frontend.stream()
    close(torch.cat([*map(stream.push, audio.split(900)), stream.flush()], -1), frontend(audio), 1e-3)


@on_stand_in
def test_nan_stays_within_its_item_and_a_constant_normalises_to_zero(gpu):
    values = torch.rand(2, 5, 20) + 0.1
    values[0, :, 9] = torch.nan
    # A stack holds the frame in only a few of its channels.
    for make in (*(make for name, make in cases.STAGES.items() if "stacked" not in name), stages.Degrade):
        stage = make()
        stage.bind(5)
        result = stage(values)
        assert result[0].isnan().any(1).float().mean() >= 0.5 and result[1].isfinite().all(), stage
    for stage in (stages.Normalize(), stages.Normalize(window=7), stages.Gaussianize()):
        assert not stage(torch.full((2, 30), -23.0259)).any()


@on_stand_in
def test_any_offset_leaves_exponents_in_bounds_and_filters_in_order(gpu):
    frontend = torchcep.from_config("words")
    assert torch.equal(frontend.gamma, torch.full((24,), 0.08))
    for size in (3.0, 1e4, 3e38):
        for parameter in frontend.parameters():
            parameter.data = size * torch.linspace(-1, 1, len(parameter))
        weights, spans = frontend.filterbank()
        assert 0 < frontend.gamma.min() <= frontend.gamma.max() <= 1
        assert weights.amax(1).min() > 0 and (spans.diff(dim=0) >= 0).all()


@on_stand_in
def test_hooks_run_and_results_may_be_overwritten(gpu):
    frontend, audio, seen = torchcep.from_config("mfcc"), babble(2, 2000).requires_grad_(), []
    expected = torch.autograd.grad(frontend(audio).relu().square().sum(), audio)
    list(frontend.stages)[-2].register_forward_hook(lambda *arguments: seen.append(arguments[-1].shape))
    lengths = torch.tensor([2000, 2000])
    features = frontend(audio, lengths).relu_()
    lengths //= 160
    close(*torch.autograd.grad(features.square().sum(), audio), *expected, 1e-6)
    assert seen == [(2, 39, 11)]


@on_stand_in
def test_second_derivatives_batched_gradients_and_learned_matrices(gpu):
    stage, values = moved(stages.Chain(stages.Root(learn=True), stages.DCT(3), stages.Normalize())), torch.rand(1, 5, 6)
    stage.bind(5)

    def derivatives():
        leaf = values.clone().requires_grad_()
        yield torch.autograd.functional.jacobian(lambda x: stage(x)[0, 0, :2], leaf, vectorize=True)
        (slope,) = torch.autograd.grad(stage(leaf).sin().sum(), leaf, create_graph=True)
        yield from torch.autograd.grad(slope.square().sum(), [leaf, *stage.parameters()])
        yield from torch.autograd.grad(stage(values).sin().sum(), stage[1].matrix)

    found = []
    for backend in ("triton", "reference"):
        with torchcep.use_backend(backend):
            steps = derivatives()
            stage[1].matrix.requires_grad_(False)
            found.append([next(steps) for _ in range(3)])
            stage[1].matrix.requires_grad_()
            found[-1] += steps
    for ours, theirs in zip(*found, strict=True):
        close(ours, theirs)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "compiler"), [("robust_v2", "aot_eager"), ("words", "inductor")])
@on_stand_in
def test_the_compiler_takes_the_kernels_in_one_graph(gpu, name, compiler):
    torch.compiler.reset()
    frontend, audio, lengths = moved(torchcep.from_config(name)), babble(2, 1500), torch.tensor([1500, 900])
    found = []
    for layer in (torch.compile(frontend, fullgraph=True, dynamic=True, backend=compiler), frontend):
        torch.manual_seed(1)
        found.append(cases.results(layer, audio, lengths, "auto"))
    assert all(map(torch.equal, *found))


@in_the_interpreter
@pytest.mark.parametrize("name", usually(cases.STAGES, "ranks"))
def test_a_stage_in_the_interpreter(name):
    # Stacking must leave three frames: two normalise to -1 and 1, and have no gradient to compare.
    cases.check_stage(name, [15, 4])


@in_the_interpreter
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", sampled(cases.FRONTENDS, "words"))
def test_a_front_end_in_the_interpreter(name):
    cases.check_frontend(name, "triton", (1000, 700))


@pytest.mark.exhaustive
@on_stand_in
def test_degrade_with_tied_channels_learns_its_edges_on_the_kernels(gpu):
    frontend = torchcep.Fbank(n_mels=6, learn_edges=True, degrade={"noise": 1, "babble": 1, "tie_channels": True})
    cases.assert_matches_float64(moved(frontend), babble(4, 2000).view(2, 2, -1), None, "triton")
    assert {"unmix", "undraw_conditions", "return_to_weights"} < {launch.name for launch in gpu.launches}


@pytest.mark.parametrize("frames", usually((50, 300), 50))
@on_stand_in
def test_a_rooms_tail_and_the_means_cross_degrades_segments(gpu, frames):
    # At 300 frames a segment has several tiles.
    frontend = torchcep.Fbank(n_mels=6, learn_edges=True, degrade={"noise": 1, "babble": 1, "rooms": 1, "rt60": (1, 2)})
    samples = 240 + 160 * frames
    cases.assert_matches_float64(moved(frontend), babble(2, samples), torch.tensor([samples, 240 + 160 * 33]), "auto")
    assert {launch.blocks for launch in gpu.launches if launch.name == "mix"} >= {2 * (7 if frames == 50 else 13)}


@pytest.mark.exhaustive
@pytest.mark.parametrize("gpu", [80], indirect=True)
@on_stand_in
def test_the_kernels_of_an_older_architecture(gpu):
    cases.check_frontend("words", "cuda")
    assert ".target sm_80" in gpu.modules[-1].text


@pytest.mark.parametrize(("window", "frames"), usually([(300, 700), (1, 9), (64, 600), (1024, 1100)], (300, 700)))
@on_stand_in
def test_a_sliding_window_crosses_blocks_and_forgets_a_loud_passage(gpu, window, frames):
    values = 40 + torch.randn(2, 2, frames)
    values[:, 0, :20] *= 1e4
    stage = stages.Normalize(window=window, std_epsilon=0.01)
    cases.assert_matches_float64(stage, values, torch.tensor([frames, frames // 2 + 1]), "triton")


@pytest.mark.parametrize("n_bands", usually((1, 2, 9), 2))
@on_stand_in
def test_gabor_patterns_where_the_first_and_the_last_band_are_near(gpu, n_bands):
    (stage := stages.RectifiedGabor()).bind(n_bands)
    cases.assert_matches_float64(stage, torch.rand(2, n_bands, 270), torch.tensor([270, 100]), "triton")
