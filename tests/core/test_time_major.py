"""`time_major=True` gives the same features, transposed and contiguous, wherever a front-end is used."""

import numpy as np
import pytest
import torch

import torchcep
from tests.cases import results
from tests.gpu.process import on_stand_in
from tests.support import FRONTENDS, OWN_LAYOUTS, STREAMING, babble, close, every_instruction_set, running_on
from torchcep import compat, stages
from torchcep.commands.extraction import extract
from torchcep.core.recipes import describe
from torchcep.export import StreamingStep
from torchcep.export.checking import run_in_steps

AUDIO, LENGTHS = babble(3, 4000), torch.tensor([4000, 0, 2300])
EVERY_KIND = {
    **FRONTENDS,
    "AFE": torchcep.AFE,
    "bare MFCC": torchcep.MFCC,
    "one band": lambda: torchcep.Fbank(n_mels=1),
}


def time_major(frontend):
    twin = torchcep.from_config({**describe(frontend), "time_major": True}).train(frontend.training)
    twin.load_state_dict(frontend.state_dict())
    return twin


def assert_is_transposed(frontend, backend, audio=AUDIO, lengths=LENGTHS):
    twin = time_major(frontend)
    with torchcep.use_backend(backend), torch.no_grad():
        features = twin(audio, lengths)
        assert features.is_contiguous() and twin(audio[0]).is_contiguous()
        close(features.mT, frontend(audio, lengths), 1e-5)
    expected = results(frontend, audio, lengths, backend)
    twin.register_forward_hook(lambda module, inputs, output: output.mul_(1).mT)
    for found, truth in zip(results(twin, audio, lengths, backend), expected, strict=True):
        close(found, truth)


@pytest.mark.parametrize("backend", ["auto", "reference"])
@pytest.mark.parametrize("name", EVERY_KIND)
def test_features_and_gradients(name, backend):
    assert_is_transposed(EVERY_KIND[name](), backend)


@pytest.mark.exhaustive
@pytest.mark.parametrize("backend", ["cuda", "triton"])
@pytest.mark.parametrize("deltas", [0, 1])
@on_stand_in
def test_on_a_gpu(gpu, backend, deltas):
    frontend = torchcep.MFCC(n_mels=3, n_ceps=2, deltas=deltas)
    assert_is_transposed(frontend, backend, AUDIO[:2, :900], torch.tensor([900, 600]))


@every_instruction_set
@pytest.mark.parametrize("name", ["Fbank", "bare MFCC", "normalised MFCC", "stacked", "Whisper", "robust_v3"])
def test_the_kernel_writes_that_order_itself(kernel, name, monkeypatch):
    frontend, contiguous = EVERY_KIND[name](), torch.Tensor.contiguous
    twin, expected = time_major(frontend), frontend(AUDIO, LENGTHS)

    def refuse_to_transpose(tensor):
        assert tensor.ndim < 3 or tensor.is_contiguous()
        return contiguous(tensor)

    monkeypatch.setattr(torch.Tensor, "contiguous", refuse_to_transpose)
    with running_on(kernel):
        features = twin(AUDIO, LENGTHS)
    monkeypatch.undo()
    close(features.mT, expected)


@pytest.mark.parametrize("dtype", [None, "float64"])
@pytest.mark.parametrize("name", [*STREAMING, "AFE", "bare MFCC"])
def test_streams(name, dtype):
    frontend = EVERY_KIND[name]()
    twin = time_major(frontend)
    twin.output_dtype = dtype
    stream = twin.stream()
    assert stream.flush().shape == (0, frontend.n_features)
    pieces = [*map(stream.push, AUDIO.tensor_split([0, 100, 560, 720, 3000], 1)), stream.flush()]
    assert all(piece.is_contiguous() for piece in pieces)
    close(torch.cat(pieces, 1).mT, frontend(AUDIO))


class Doubled(stages.Stage):
    def transform(self, values, lengths):
        return 2 * values


def test_steps_saving_compiling_extraction_and_inversion(tmp_path):
    frontend = torchcep.FrontEnd(stages.Log(), Doubled(), deltas=1, n_mels=9)
    twin, expected = time_major(frontend), frontend(AUDIO, LENGTHS).mT
    twin.save(tmp_path / "a")
    step = StreamingStep(twin, 3)
    close(torchcep.load(tmp_path / "a")(AUDIO, LENGTHS), expected)
    close(run_in_steps(step, step, AUDIO, LENGTHS)[0], expected)
    close(torch.compile(twin, backend="aot_eager", fullgraph=True)(AUDIO, LENGTHS), expected)
    for usual in (frontend, torchcep.MFCC(normalize="mean"), torchcep.DSCC()):
        close(np.concatenate(list(extract(time_major(usual), AUDIO[0].numpy().reshape(4, -1)))), usual(AUDIO[0]).T)
    usual = torchcep.Fbank()
    features = usual(AUDIO[0])
    close(
        torchcep.to_audio(time_major(usual), features.T, iterations=2), torchcep.to_audio(usual, features, iterations=2)
    )


def test_the_operators_declare_the_strides_that_they_write():
    frontend = torchcep.MFCC(time_major=True)
    for layer in (frontend, time_major(torchcep.MFCC(deltas=1))):
        with torch._subclasses.CrossRefFakeMode(check_strides=True, only_check_ops_with_meta=False):
            layer(AUDIO)


def test_combined_follows_its_parts_and_other_tools_layouts_refuse():
    part = torchcep.MFCC(time_major=True)
    assert torchcep.Combined(part, part)(AUDIO).shape == (3, 23, 26)
    assert torchcep.Combined(part, torchcep.MFCC(), time_major=False)(AUDIO).shape == (3, 26, 23)
    with pytest.raises(ValueError, match="differ in time_major"):
        torchcep.Combined(part, torchcep.MFCC())
    with pytest.raises(ValueError, match="own tool's layout"):
        OWN_LAYOUTS["NeMo"](time_major=True)
    with pytest.raises(TypeError, match="True or False"):
        compat.whisper.LogMel(time_major="yes")
