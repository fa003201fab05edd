import copy
import multiprocessing
import pickle
import threading

import numpy as np
import pytest
import torch
from torch import nn

import torchcep
from tests.support import STREAMING, WHOLE_UTTERANCE, babble, close
from torchcep import compat, stages
from torchcep.ops.kernels.cpu.stream import NativeStream

OTHER_FORMS = {
    "sliding MFCC": lambda: torchcep.MFCC(deltas=1, normalize="sliding_mean_var"),
    "DSCC": lambda: torchcep.DSCC(gaussianize="sliding", static=True),
    "PNCC with DSCC": lambda: torchcep.Combined(
        torchcep.PNCC(), torchcep.DSCC(win_length=409, n_fft=1024, gaussianize="sliding")
    ),
    "Whisper": lambda: compat.whisper.LogMel(top_db=None),
    "torchaudio": lambda: compat.torchaudio.MelSpectrogram(n_fft=512, win_length=301, n_mels=40, center=False),
    "librosa": lambda: compat.librosa.MFCC(top_db=None),
    "HTK": lambda: compat.htk.HCopy({"TARGETKIND": "MFCC_E_D_A", "TARGETRATE": 1e5, "ENORMALISE": "F"}),
}
STREAMS = {**STREAMING, **OTHER_FORMS}
every_stream = pytest.mark.parametrize("make", STREAMS.values(), ids=STREAMS)


@every_stream
def test_chunks_of_any_size_give_the_offline_result(make):
    frontend, rng = make(), np.random.default_rng(0)
    stream = frontend.stream()
    for shape in ((2, 6000), (3333,), (1, 1, 450), (150,), (1,), (0,)):
        audio = babble(*shape)
        cuts = rng.choice([0, 1, 7, 160, 161, 399, 1500], 100).cumsum()
        pieces = [stream.push(chunk) for chunk in audio.tensor_split(cuts[cuts < shape[-1]].tolist(), -1)]
        close(torch.cat([*pieces, stream.flush()], -1), frontend(audio))


@every_stream
def test_frames_come_at_the_stated_latency(make):
    frontend = make()
    stream, audio = frontend.stream(), babble(20_000)
    if (ratio := frontend.input_rate / frontend.sample_rate) != 1:
        # It counts at the features' rate, and so is rounded.
        assert stream.push(audio[: int(ratio * (stream.latency - 3))]).shape[-1] == 0
        assert stream.push(audio[: int(ratio * 3) + 1]).shape[-1] == 1
        return
    assert stream.push(audio[: stream.latency - 1]).shape[-1] == 0
    assert stream.push(audio[:1]).shape[-1] == 1
    assert stream.push(audio[: frontend.output_hop_length - 1]).shape[-1] == 0
    assert stream.push(audio[:1]).shape[-1] == 1


@every_stream
def test_memory_is_constant(make):
    frontend = make()
    stream, chunk, sizes = frontend.stream(), babble(101 * frontend.output_hop_length), []
    for _ in range(10):
        stream.push(chunk)
        sizes.append(len(pickle.dumps(stream)))
    assert sizes[9] <= sizes[5] + 500


def test_sliding_windows_match_beyond_their_length():
    frontend, audio = torchcep.DSCC(gaussianize="sliding", normalize="sliding_mean_var"), babble(80_000)
    stream = frontend.stream()
    close(torch.cat([*map(stream.push, audio.split(7001)), stream.flush()], -1), frontend(audio))


@pytest.mark.parametrize("make", WHOLE_UTTERANCE.values(), ids=WHOLE_UTTERANCE)
def test_a_stage_that_needs_the_whole_utterance_names_its_streaming_form(make):
    with pytest.raises(ValueError, match=r"cannot stream\. Use .*(sliding|stored|top_db=None|ENORMALISE|window=)"):
        make().stream()


def test_a_reused_buffer_and_a_changed_shape():
    frontend, audio, buffer = torchcep.MFCC(), babble(3000), torch.empty(300)
    stream = frontend.stream()
    close(torch.cat([stream.push(buffer.copy_(chunk)) for chunk in audio.split(300)], -1), frontend(audio))
    with pytest.raises(ValueError, match="flush"):
        stream.push(torch.zeros(2, 300))


def through_a_pipe(stream):
    """Torch moves every tensor that it sends into shared memory."""
    sender, receiver = multiprocessing.Pipe()
    thread = threading.Thread(target=sender.send, args=(stream,))
    thread.start()
    received = receiver.recv()
    thread.join()
    return received


@pytest.mark.parametrize("duplicate", [through_a_pipe, copy.copy, copy.deepcopy])
@pytest.mark.parametrize("name", ["MFCC", "PNCC", "Kaldi", "sliding DSCC"])
def test_a_stream_and_its_duplicate_both_go_on_exactly(name, duplicate):
    frontend, audio = STREAMING[name](), babble(6000)
    stream, untouched = frontend.stream(), frontend.stream()
    stream.push(audio[:2500]), untouched.push(audio[:2500])
    twin = duplicate(stream)
    # These take the place of any memory that was freed.
    litter = [torch.full((2**power + step,), torch.nan) for power in range(2, 14) for step in range(-3, 60, 3)]
    expected = torch.cat([untouched.push(audio[2500:]), untouched.flush()], -1)
    for each in (stream, twin):
        assert torch.equal(torch.cat([each.push(audio[2500:]), each.flush()], -1), expected)
    assert all(tensor.isnan().all() for tensor in litter)


class Mixed(stages.Stage):
    def build(self, n_channels):
        self.layer = nn.Conv1d(n_channels, n_channels, 1)
        return n_channels

    def transform(self, values, lengths):
        return self.layer(values)


LEARNING = {
    **{name: STREAMING[name] for name in ("RootCepstrum", "PCEN", "stored statistics", "stored DSCC")},
    "Kaldi with energy": lambda: compat.kaldi.MFCC(use_energy=True, learn_edges=True, learn_gamma=True),
    "two FFTs": lambda: torchcep.Combined(
        torchcep.PNCC(learn_edges=True), torchcep.RootCepstrum(win_length=409, n_fft=1024, power=2.0, learn_gamma=True)
    ),
    "a root after Stack": lambda: torchcep.FrontEnd(stages.Stack(3, 2), stages.Root(learn=True)),
    "a stage of the user's": lambda: torchcep.FrontEnd(stages.Root(learn=True), Mixed(), stages.Deltas()),
    "AFE": lambda: torchcep.AFE(append=torchcep.MFCC(sample_rate=8000, learn_edges=True)),
}


@pytest.mark.parametrize("backend", ["auto", "reference"])
@pytest.mark.parametrize("make", LEARNING.values(), ids=LEARNING)
def test_an_utterance_keeps_the_values_of_its_first_chunk_and_the_next_takes_the_new(make, backend):
    frontend, audio = make(), babble(5000)
    with torchcep.use_backend(backend):
        stream, before = frontend.stream(), frontend(audio)
        first = stream.push(audio[:2000])
        for tensor in (*frontend.parameters(), *frontend.buffers(), frontend.window):
            if tensor.is_floating_point():
                tensor.data += 0.1 * torch.rand(tensor.shape)
        close(torch.cat([first, stream.push(audio[2000:]), stream.flush()], -1), before)
        close(torch.cat([stream.push(audio), stream.flush()], -1), after := frontend(audio))
    assert (after - before).abs().max() > 1e-3 * before.abs().max()


@pytest.mark.parametrize(
    ("make", "kinds"),
    [
        (STREAMING["stored statistics"], [True]),
        (STREAMING["stacked"], [True]),
        (OTHER_FORMS["HTK"], [False, True]),
        (LEARNING["a stage of the user's"], [True, False, True]),
    ],
)
def test_every_run_of_stages_that_has_kernels_streams_in_cpp(make, kinds):
    stream = make().stream()
    stream.push(babble(900))
    assert [isinstance(part, NativeStream) for part in (stream._utterance.source, *stream._utterance.links)] == kinds


def test_a_stream_refuses_statistics_that_are_not_fitted():
    with pytest.raises(RuntimeError, match="no statistics"):
        torchcep.MFCC(normalize="stored_mean").stream().push(babble(900))


@every_stream
def test_only_code_of_the_users_costs_a_stream_a_probe(make, monkeypatch):
    frontend = make()
    monkeypatch.delattr("torchcep.core.probes.probe_signal")
    assert frontend.stream().latency > 0
