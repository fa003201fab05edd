"""The C++ kernels around the fused operation, against the reference in float64."""

import copy
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import rankdata
from torch.utils._python_dispatch import TorchDispatchMode

import torchcep
from tests import cases
from tests.support import babble, close, moved, running_on
from torchcep import stages
from torchcep.ops.cpu import native

every_instruction_set = pytest.mark.parametrize("kernel", native.INSTRUCTION_SETS)


@every_instruction_set
@pytest.mark.parametrize("name", cases.STAGES)
def test_a_stage_on_long_short_and_empty_items(kernel, name):
    with running_on(kernel):
        cases.check_stage(name, [40, 1, 0, 3, 17, 2], "native")
        cases.check_stage(name, [150], "native")


@every_instruction_set
@pytest.mark.parametrize("name", cases.FRONTENDS)
def test_a_front_end(kernel, name):
    with running_on(kernel):
        cases.check_frontend(name, "native")


def linear(n_channels, draw):
    return stages.Project(torch.linspace(1, 99, (rows := draw(st.integers(1, 20))) * n_channels).view(rows, -1).sin())


def selection(n_channels, draw):
    start = draw(st.integers(0, n_channels - 1))
    return stages.Select(start, draw(st.integers(start + 1, n_channels)))


# Ranks and suppression choose, so a rounding before them could change their result. They come only first.
ON_ENERGIES = [
    lambda n, draw: stages.Root(0.3, learn=True, per_band=draw(st.booleans()), box_cox=draw(st.booleans())),
    lambda n, draw: stages.Log(),
    lambda n, draw: stages.NormalizeEnergy(learn=True),
    lambda n, draw: stages.NormalizePower(mean="first_frame"),
    lambda n, draw: stages.SuppressNoise(start_frame=draw(st.integers(0, 2))),
]
ON_ANY_VALUES = [
    linear,
    selection,
    lambda n, draw: stages.Difference(draw(st.sampled_from([1, 3, 40]))),
    lambda n, draw: stages.Deltas(draw(st.integers(1, 2))),
    lambda n, draw: stages.TemporalDCT(5, 2),
    lambda n, draw: stages.Normalize(window=draw(st.integers(1, 70)), variance_epsilon=0.5),
]
ON_WHOLE_ENERGIES = [
    lambda n, draw: stages.Gaussianize(pooled=draw(st.booleans())),
    lambda n, draw: stages.NormalizeGain(per_band=draw(st.booleans())),
]
ON_WHOLE_VALUES = [lambda n, draw: stages.Normalize(pooled=draw(st.booleans()), variance_epsilon=0.5)]


def draw_chain(draw, n_channels, streams, on_energies=True, depth=2):
    chain = []
    for _ in range(draw(st.integers(int(depth == 2), 3))):
        if depth and draw(st.integers(0, 2)) == 0:
            chain.append(
                stages.Branches(*(draw_chain(draw, n_channels, streams, on_energies, depth - 1) for _ in range(2)))
            )
        else:
            usual, whole = (ON_ENERGIES, ON_WHOLE_ENERGIES) if on_energies else (ON_ANY_VALUES, ON_WHOLE_VALUES)
            chain.append(draw(st.sampled_from(usual if streams else whole + usual))(n_channels, draw))
        n_channels, on_energies = chain[-1].bind(n_channels), False
    return chain


@every_instruction_set
def test_any_tree_of_stages_gives_the_references_values_and_gradients(kernel):
    @settings(max_examples=60)
    @given(st.data(), st.sampled_from([1, 3, 16, 21]), st.lists(st.sampled_from([0, 1, 4, 63, 66, 290]), max_size=2))
    def check(data, n_channels, lengths):
        chain = moved(stages.Chain(*draw_chain(data.draw, n_channels, streams=False)))
        values = 0.01 + 10 * torch.rand(len(lengths) + 1, n_channels, max([*lengths, 9])) ** 4
        lengths = torch.tensor([*lengths, 9])
        with running_on(kernel):
            found = cases.results(chain, values, lengths, "native")
        for ours, truth in zip(
            found, cases.results(chain.double(), values.double(), lengths, "reference"), strict=True
        ):
            close(ours, truth, 2e-4, scale=max(float(truth.detach().abs().max()), 1))

    check()


@every_instruction_set
def test_any_tree_of_stages_streams_in_one_call_a_chunk(kernel):
    @settings(max_examples=60)
    @given(st.data(), st.booleans(), st.lists(st.sampled_from([0, 1, 8, 9, 31, 200, 1500]), max_size=12))
    def check(data, center, sizes):
        chain = draw_chain(data.draw, 5, streams=True)
        frontend = moved(torchcep.FrontEnd(*chain, n_mels=5, win_length=64, hop_length=8, center=center))
        audio = 30 * babble(3, sum(sizes))
        stream = frontend.stream()
        with running_on(kernel):
            pieces = [stream.push(audio[:, :0]), *map(stream.push, audio.split(sizes, 1) if sizes else ())]
            assert stream._utterance.native is not None and not stream._stages.links
            assert sum(piece.shape[-1] for piece in pieces) == max((sum(sizes) - stream.latency) // 8 + 1, 0)
            close(torch.cat([*pieces, stream.flush()], -1), frontend(audio), 1e-6)

    check()


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.ours = []

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.namespace == "torchcep":
            self.ours.append(operator.__name__.removesuffix(".default"))
        return operator(*args, **(kwargs or {}))


class Doubled(stages.Stage):
    def transform(self, values, lengths):
        return 2 * values


@pytest.mark.parametrize("name", ["mfcc", "dscc", "pncc", "robust", "robust_v2", "robust_v2_streaming"])
def test_a_configs_tail_is_one_call_each_way(name):
    frontend, audio = torchcep.from_config(name).eval(), babble(2, 4000).requires_grad_()
    with Operators() as seen:
        frontend(audio, [4000, 3000]).sum().backward()
    assert seen.ours == ["fused", "operation", "operation_backward", "fused_backward"]


def test_a_stage_of_the_users_runs_between_ours():
    frontend = torchcep.FrontEnd(stages.Log(), stages.Deltas(), Doubled(), stages.Difference(), n_mels=8)
    audio, stream = babble(2, 4000), frontend.stream()
    with Operators() as seen:
        features = frontend(audio)
    assert seen.ours == ["fused", "operation", "operation"]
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
def test_nan_reaches_the_frames_that_it_does_in_the_reference(name):
    stage, values = cases.STAGES[name](), torch.rand(2, 5, 30) + 0.1
    stage.bind(5)
    values[0, 2, 11] = torch.nan
    with torchcep.use_backend("reference"):
        expected = stage(values).isnan()
    assert expected.any() and torch.equal(stage(values).isnan(), expected)


@every_instruction_set
@pytest.mark.parametrize("frames", [7, 8, 1024, 1025, 4096, 4097])
def test_ranks_of_values_that_tie_or_differ_in_their_last_bits(kernel, frames):
    steps = torch.randint(-frames, frames, (2, 19, frames))
    values = steps.sign() * (1 + steps.abs() * torch.tensor([2.0**-23, 1.0])[:, None, None])
    values[..., :2] = torch.tensor([0.0, -0.0])
    ranks = torch.from_numpy(rankdata(values, axis=-1))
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


def test_an_edit_of_a_frozen_offset_shows_at_the_next_call():
    frontend, audio = torchcep.from_config("words").requires_grad_(False), babble(4000)
    for parameter in frontend.parameters():
        before = frontend(audio)
        parameter.numpy()[3] += 0.2
        assert not torch.equal(frontend(audio), before)


def test_frozen_weights_are_worked_out_once_and_follow_every_change(monkeypatch):
    frontend, audio = moved(torchcep.from_config("words")).requires_grad_(False), babble(4000)

    def check():
        close(frontend(audio), copy.deepcopy(frontend)(audio), 0)

    with torch.inference_mode():
        expected = frontend(audio)
    with monkeypatch.context() as patch:
        patch.setattr(native.kernel, "triangles", None)
        patch.setattr(native.kernel, "bounded_values", None)
        close(frontend(audio), expected, 0)
        frontend(audio.clone().requires_grad_()).sum().backward()
    frontend.filterbank()[0].zero_()
    frontend.stages[0].exponents(24).zero_()
    close(frontend(audio), expected, 0)
    frontend.stages[0].exponent.start.numpy()[2] *= 2
    check()
    vars(frontend.filterbank)["equal_area"] = True
    frontend.stages = stages.Chain(*list(frontend.stages)[:-1])
    check()
    frontend.requires_grad_(True)(audio).sum().backward()
    assert all(parameter.grad.any() for parameter in frontend.parameters())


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


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda stream: pickle.loads(pickle.dumps(stream))])
@pytest.mark.parametrize("name", ["robust_v2_streaming", "pncc"])
def test_a_copy_of_a_stream_goes_on_by_itself_on_another_processor(name, duplicate):
    frontend, audio = torchcep.PNCC() if name == "pncc" else torchcep.from_config(name).eval(), babble(2, 60_000)
    stream = frontend.stream()
    first = stream.push(audio[:, :50_000])
    twin = duplicate(stream)
    stream.push(torch.ones(2, 5000))
    del stream
    with running_on(native.INSTRUCTION_SETS[-1]):
        close(torch.cat([first, twin.push(audio[:, 50_000:]), twin.flush()], -1), frontend(audio))


def test_a_stream_takes_chunks_of_any_type_and_stride():
    frontend, samples = torchcep.MFCC(deltas=1), (20_000 * babble(2, 3000)).short()
    stream, (a, b, c, d, e) = frontend.stream(), samples.split(600, 1)
    chunks = a, b.contiguous(), c.double() / 32768, (d / 32768).requires_grad_(), (e / 32768).T.contiguous().T
    close(torch.cat([*map(stream.push, chunks), stream.flush()], -1), frontend(samples / 32768))


def test_a_stream_that_began_eagerly_goes_on_under_the_compiler():
    frontend, audio = torchcep.MFCC(deltas=1), babble(2, 3000)
    stream = frontend.stream()
    pieces = stream.push(audio[:, :1000]), torch.compile(stream.push, backend="eager")(audio[:, 1000:])
    close(torch.cat([*pieces, stream.flush()], -1), frontend(audio))


def test_a_stream_refuses_a_chunk_with_no_values_and_goes_on():
    frontend, audio = torchcep.MFCC(deltas=1), babble(3000)
    stream = frontend.stream()
    first = stream.push(audio[:2000])
    with pytest.raises(RuntimeError, match="flush"):
        torch.func.vmap(stream.push)(audio.view(3, -1))
    close(torch.cat([first, stream.push(audio[2000:]), stream.flush()], -1), frontend(audio))
