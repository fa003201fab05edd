"""Streams in C++."""

import copy
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcep
from tests.ops.kernels.cpu.trees import draw_chain
from tests.support import babble, close, every_instruction_set, moved, running_on
from torchcep.ops.kernels.cpu import native
from torchcep.ops.kernels.cpu.stream import NativeStream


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
            assert isinstance(stream._utterance.source, NativeStream) and not stream._utterance.links
            assert sum(piece.shape[-1] for piece in pieces) == max(
                (sum(sizes) - stream.latency) // frontend.output_hop_length + 1, 0
            )
            close(torch.cat([*pieces, stream.flush()], -1), frontend(audio), 1e-6)

    check()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda stream: pickle.loads(pickle.dumps(stream))])
@pytest.mark.parametrize("name", ["robust_v3_streaming", "pncc"])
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
