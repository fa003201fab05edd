"""Quantising a whole model leaves the features as they were."""

import itertools

import onnx
import pytest
import torch
from onnxruntime import quantization
from onnxruntime.transformers.float16 import convert_float_to_float16
from torch import nn
from torch.export import Dim

import torchcep
from tests.export.runtimes import EXAMPLE, by_older_exporter, in_onnx_runtime
from tests.export.test_graphs import OTHERS
from tests.support import FRONTENDS, babble, close, sampled, usually
from torchcep.export import nodes_to_exclude, to_float16

pytestmark = pytest.mark.filterwarnings("ignore")


class Encoder(nn.Sequential):
    """Puts the front-end two levels deep, under a name that begins another module's."""

    def forward(self, waveform, lengths):
        return self[0](waveform, lengths)


class Model(nn.Module):
    def __init__(self, frontend):
        super().__init__()
        self.encoder = Encoder(frontend)
        self.encoder_head = nn.Linear(frontend.n_features, 8)

    def forward(self, waveform, lengths=None):
        features = self.encoder(waveform, lengths)
        return features, self.encoder_head(features.transpose(1, 2))


def exported(model, exporter, samples):
    if exporter == "older":
        return onnx.load_from_string(by_older_exporter(model, EXAMPLE[:1]))
    return torch.onnx.export(model, (torch.zeros(1, samples),), verbose=False).model_proto


def types_of_weights(graph):
    return {tensor.data_type for tensor in graph.graph.initializer}


def assert_dynamic_int8_changes_no_feature(graph, inputs, folder):
    expected = in_onnx_runtime(graph.SerializeToString())(*inputs)[0]
    quantization.quantize_dynamic(graph, folder / "int8.onnx")
    assert onnx.TensorProto.INT8 in types_of_weights(onnx.load(folder / "int8.onnx"))
    close(in_onnx_runtime(folder / "int8.onnx")(*inputs)[0], expected, 1e-6)


@pytest.mark.parametrize("name", ["MFCC", "RootCepstrum", "robust_v3", "Kaldi"])
def test_dynamic_int8_cannot_reach_the_front_end(name, speech, tmp_path):
    graph = exported(Model(FRONTENDS[name]()).eval(), "older", len(speech))
    assert_dynamic_int8_changes_no_feature(graph, [speech[None]], tmp_path)


class Clips(quantization.CalibrationDataReader):
    def __init__(self, speech, **others):
        self.feeds = iter([{"waveform": speech[None].numpy(), **others}])

    def get_next(self):
        return next(self.feeds, None)


@pytest.mark.parametrize("exporter", usually(["older", "newer"], "older"))
def test_static_int8_and_float16_spare_the_excluded_nodes_and_only_those(exporter, speech, tmp_path):
    model, speech = Model(torchcep.MFCC(deltas=1)).eval(), 0.1 * speech
    onnx.save(graph := exported(model, exporter, len(speech)), tmp_path / "float.onnx")
    expected = model(speech[None])[0]

    def in_int8(excluded):
        paths = tmp_path / "float.onnx", tmp_path / "int8.onnx"
        quantization.quantize_static(*paths, Clips(speech), nodes_to_exclude=excluded)
        return onnx.load(paths[1])

    def error(converted):
        features, _ = in_onnx_runtime(converted.SerializeToString())(speech[None])
        return float((features - expected).abs().nan_to_num(torch.inf).max() / expected.abs().max())

    # The features themselves may be rounded once, on their way into the quantised layers.
    for spared, whole, small_type, rounding in (
        (in_int8(nodes_to_exclude(graph, model)), in_int8([]), onnx.TensorProto.INT8, 2**-8),
        (
            to_float16(graph, model),
            convert_float_to_float16(graph, keep_io_types=True),
            onnx.TensorProto.FLOAT16,
            2**-11,
        ),
    ):
        onnx.checker.check_model(spared)
        assert small_type in types_of_weights(spared)
        assert error(spared) < rounding < error(whole) / 10


@pytest.mark.exhaustive
def test_static_int8_with_its_defaults_cannot_reach_into_our_file(speech, tmp_path):
    torchcep.export.to_onnx(torchcep.Fbank(), path := tmp_path / "a.onnx")
    graph, inputs = onnx.load(path), (speech[None], torch.tensor([len(speech)]))
    graph.graph.initializer.append(onnx.numpy_helper.from_array(torch.eye(80).numpy(), "weights"))
    graph.graph.node.append(onnx.helper.make_node("MatMul", ["weights", "features"], ["scores"]))
    graph.graph.output.append(onnx.helper.make_tensor_value_info("scores", onnx.TensorProto.FLOAT, None))
    onnx.save(graph, path)
    quantization.quantize_static(path, tmp_path / "int8.onnx", Clips(speech, lengths=inputs[1].numpy()))
    close(in_onnx_runtime(tmp_path / "int8.onnx")(*inputs)[-1], torchcep.Fbank()(*inputs), 2**-6)


SAMPLE = "MFCC", "Box-Cox", "stacked", "resampled", "PNCC with DSCC", "NeMo's stages"


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "inputs"), sampled(itertools.product(FRONTENDS, (1, 2)), ("Fbank", 1), *((name, 2) for name in SAMPLE))
)
def test_every_front_end_in_a_model_as_floats_int8_and_float16(name, inputs, speech, tmp_path, record_property):
    """An export takes many seconds, so one serves all three."""
    # torch keeps the loop of an earlier export, and would hold this one to a condition on its length.
    torch.compiler.reset()
    model, shapes = Model(FRONTENDS[name]()).eval(), ({0: Dim.DYNAMIC, 1: Dim.DYNAMIC}, {0: Dim.DYNAMIC})
    graph = torch.onnx.export(model, EXAMPLE[:inputs], dynamic_shapes=shapes[:inputs], verbose=False).model_proto
    run = in_onnx_runtime(graph.SerializeToString())
    for other in (*OTHERS, (babble(1, 520), torch.tensor([520])), (babble(2, 90), torch.tensor([90, 0]))):
        found, expected = run(*other[:inputs])[0], model(*other[:inputs])[0].detach()
        torch.testing.assert_close(found, expected, atol=1e-3, rtol=0)
        record_property("ONNX Runtime against eager", max((found - expected).abs().flatten().tolist(), default=0))
    spoken = (speech[None], torch.tensor([len(speech)]))[:inputs]
    close(in_onnx_runtime(to_float16(graph, model).SerializeToString())(*spoken)[0], run(*spoken)[0], 2**-11)
    assert_dynamic_int8_changes_no_feature(graph, spoken, tmp_path)


def test_a_graph_with_none_of_the_front_ends_nodes_is_refused():
    model = Model(torchcep.Fbank())
    graph = onnx.load_from_string(by_older_exporter(nn.Sequential(nn.ReLU()), EXAMPLE[:1]))
    with pytest.raises(ValueError, match="No node of this graph"):
        nodes_to_exclude(graph, model)
    with pytest.raises(ValueError, match="holds no layer"):
        nodes_to_exclude(graph, model.encoder_head)


def test_a_front_end_that_is_called_twice_or_exported_alone():
    class Twice(nn.Module):
        def __init__(self):
            super().__init__()
            self.features, self.features_out = torchcep.Fbank(), nn.Tanh()

        def forward(self, waveform):
            return self.features_out(self.features(waveform) - self.features(waveform.flip(1)))

    for model, others in ((Twice(), {"Sub", "Tanh", "Slice"}), (torchcep.Fbank(), set())):
        graph = onnx.load_from_string(by_older_exporter(model, EXAMPLE[:1]))
        ours = set(nodes_to_exclude(graph, model))
        assert {node.op_type for node in graph.graph.node if node.name not in ours} - {"Constant"} == others
