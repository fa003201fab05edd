"""The C++ kernels around the fused operation, against the reference in float64."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import rankdata
from torch.utils._python_dispatch import TorchDispatchMode

import torchcep
from tests import cases
from tests.ops.kernels.cpu.trees import draw_chain
from tests.support import babble, close, every_instruction_set, moved, running_on
from torchcep import stages
from torchcep.ops.kernels.cpu import native


@pytest.fixture
def graph_runs(monkeypatch):
    """The passes that the C++ has run. Without them a comparison would be of the reference with itself."""
    runs, run_graph = [], native.kernel.run_graph

    def counted(*arguments):
        grad_result = arguments[6]
        runs.append("forward" if grad_result is None else "backward")
        return run_graph(*arguments)

    monkeypatch.setattr(native.kernel, "run_graph", counted)
    return runs


@every_instruction_set
@pytest.mark.parametrize("name", cases.STAGES)
def test_a_stage_on_long_short_and_empty_items(kernel, name, graph_runs):
    with running_on(kernel):
        cases.check_stage(name, [40, 1, 0, 3, 17, 2], "native")
        cases.check_stage(name, [150], "native")
    assert graph_runs == ["forward", "backward"] * 2


@every_instruction_set
@pytest.mark.parametrize("name", cases.FRONTENDS)
def test_a_front_end(kernel, name, graph_runs):
    with running_on(kernel):
        cases.check_frontend(name, "native")
    assert graph_runs == ([] if name == "equal areas" else ["forward", "backward"])


@every_instruction_set
def test_any_tree_of_stages_gives_the_references_values_and_gradients(kernel, graph_runs):
    @settings(max_examples=60)
    @given(st.data(), st.sampled_from([1, 3, 16, 21]), st.lists(st.sampled_from([0, 1, 4, 63, 66, 290]), max_size=2))
    def check(data, n_channels, lengths):
        chain = moved(stages.Chain(*draw_chain(data.draw, n_channels, streams=False)))
        values = 0.01 + 10 * torch.rand(len(lengths) + 1, n_channels, max([*lengths, 9])) ** 4
        lengths = torch.tensor([*lengths, 9])
        graph_runs.clear()
        with running_on(kernel):
            found = cases.results(chain, values, lengths, "native")
        assert graph_runs == ["forward", "backward"]
        for ours, truth in zip(
            found, cases.results(chain.double(), values.double(), lengths, "reference"), strict=True
        ):
            close(ours, truth, 2e-4, scale=max(float(truth.detach().abs().max()), 1))

    check()


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.ours = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.namespace == "torchcep":
            self.ours.append(args[0].partition("(")[0] + "'" * ("backward" in operator.__name__))
        return operator(*args, **(kwargs or {}))


class Doubled(stages.Stage):
    def transform(self, values, lengths):
        return 2 * values


@pytest.mark.parametrize("name", ["mfcc", "dscc", "pncc", "robust", "robust_v3", "robust_v3_streaming"])
def test_a_configs_tail_is_one_call_each_way(name):
    frontend, audio = torchcep.from_config(name).eval(), babble(2, 4000).requires_grad_()
    with Operators() as seen:
        frontend(audio, [4000, 3000]).sum().backward()
    assert seen.ours == ["Fused", "Tail", "Tail'", "Fused'"]


def test_a_stage_of_the_users_runs_between_ours():
    frontend = torchcep.FrontEnd(stages.Log(), stages.Deltas(), Doubled(), stages.Difference(), n_mels=8)
    audio, stream = babble(2, 4000), frontend.stream()
    with Operators() as seen:
        features = frontend(audio)
    assert seen.ours == ["Fused", "Tail", "Tail"]
    with torchcep.use_backend("reference"):
        close(features, frontend(audio))
    close(torch.cat([*map(stream.push, audio.split(170, 1)), stream.flush()], -1), features)


@pytest.mark.parametrize(
    ("make", "level"),
    [(stages.NormalizeGain, 5e-16), (stages.Normalize, 1e-5), (lambda: stages.Normalize(window=9), 1e-5)],
)
def test_gradients_below_the_least_gain_and_the_least_variance(make, level):
    cases.assert_matches_float64(make(), level * torch.rand(1, 3, 20), None, "native")


def test_threads_change_no_bit():
    frontend = moved(torchcep.FrontEnd(stages.NormalizeEnergy(learn=True), stages.Root(learn=True), deltas=2))
    audio, found = babble(7, 40_000), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        found.append(cases.results(frontend, audio, torch.arange(7) * 6000, "native"))
    assert all(map(torch.equal, *found))


@pytest.mark.parametrize("name", cases.STAGES)
def test_nan_reaches_the_frames_that_it_does_in_the_reference(name, graph_runs):
    stage, values = cases.STAGES[name](), torch.rand(2, 5, 30) + 0.1
    stage.bind(5)
    values[0, 2, 11] = torch.nan
    with torchcep.use_backend("reference"):
        expected = stage(values).isnan()
    assert expected.any() and torch.equal(stage(values).isnan(), expected) and graph_runs


@every_instruction_set
@pytest.mark.parametrize("frames", [7, 8, 1024, 1025, 4096, 4097])
def test_ranks_of_values_that_tie_or_differ_in_their_last_bits(kernel, frames):
    steps = torch.randint(-frames, frames, (2, 19, frames))
    values = steps.sign() * (1 + steps.abs() * torch.tensor([2.0**-23, 1.0])[:, None, None])
    values[..., :2] = torch.tensor([0.0, -0.0])
    ranks = torch.from_numpy(rankdata(values.double(), axis=-1))
    with running_on(kernel):
        close(stages.Gaussianize()(values), torch.special.ndtri((ranks - 0.5) / frames), 2e-6, scale=1)


def test_normal_scores_are_precise_to_the_ends():
    count = 300_001
    expected = torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)
    order = torch.randperm(count)
    close(stages.Gaussianize()(order[None].float())[0], expected[order], 2e-6, scale=1)


@pytest.mark.parametrize("size", [0.0, 0.3, 40.0])
@pytest.mark.parametrize("filterbank", ["mel", "slaney"])
def test_weights_and_exponents_from_offsets_within_and_beyond_their_mirrors(filterbank, size):
    roots = stages.Branches(*(stages.Root(start, learn=True, per_band=True, box_cox=True) for start in (0.0, 0.3)))
    frontend = torchcep.FrontEnd(roots, n_mels=12, filterbank=filterbank, learn_edges=True)
    for parameter in frontend.parameters():
        parameter.data = size * torch.randn(parameter.shape)
    cases.assert_matches_float64(frontend, babble(2, 2000), None, "native")


def test_settings_that_no_stage_is_built_with_never_reach_a_kernel():
    stage = stages.Normalize(window=5)
    vars(stage)["window"] = 0
    with pytest.raises(ValueError, match="could not have been built with"):
        stage(torch.rand(3, 9))
    stage = stages.DCT(3)
    stage.bind(5)
    stage.matrix = torch.rand(3, 4)
    with pytest.raises(ValueError, match=r"shape \(3, 5\)"):
        stage(torch.rand(5, 9))


@every_instruction_set
@pytest.mark.parametrize("first", [stages.Chain, stages.Rescale], ids=["on the input", "on a node"])
@pytest.mark.parametrize("n_channels", [3, 21])
def test_a_limit_with_ties_at_the_peak_and_at_the_limit(kernel, first, n_channels):
    values = torch.randint(-9, -2, (2, n_channels, 37)).float()
    with running_on(kernel):
        cases.assert_matches_float64(
            stages.Chain(first(), stages.LimitRange(3.0)), values, torch.tensor([37, 5]), "native"
        )
