"""Quantising a whole model leaves the features as they were."""

import onnx
import pytest
import torch
from onnxruntime import quantization
from onnxruntime.transformers.float16 import convert_float_to_float16
from torch import nn

import torchcep
from tests.export.runtimes import EXAMPLE, by_older_exporter, in_onnx_runtime
from tests.support import FRONTENDS, close
from torchcep.export import nodes_to_exclude, to_float16

pytestmark = pytest.mark.filterwarnings("ignore")


class Model(nn.Module):
    def __init__(self, frontend):
        super().__init__()
        self.encoder = nn.Sequential(nn.Sequential(frontend), nn.Identity())
        self.encoder_head = nn.Linear(frontend.n_features, 8)

    def forward(self, waveform):
        features = self.encoder(waveform)
        return features, self.encoder_head(features.transpose(1, 2))


def exported(model, exporter, samples):
    if exporter == "older":
        return onnx.load_from_string(by_older_exporter(model, EXAMPLE[:1]))
    return torch.onnx.export(model, (torch.zeros(1, samples),), verbose=False).model_proto


def types_of_weights(graph):
    return {tensor.data_type for tensor in graph.graph.initializer}


@pytest.mark.parametrize(
    ("name", "exporter"),
    [
        *((name, "older") for name in ("MFCC", "RootCepstrum", "robust_v2", "Kaldi")),
        ("DCC", "newer"),
        *(pytest.param(name, "newer", marks=pytest.mark.exhaustive) for name in FRONTENDS if name != "DCC"),
    ],
)
def test_dynamic_int8_cannot_reach_the_front_end(name, exporter, speech, tmp_path):
    graph = exported(Model(FRONTENDS[name]()).eval(), exporter, len(speech))
    expected, _ = in_onnx_runtime(graph.SerializeToString())(speech[None])
    quantization.quantize_dynamic(graph, tmp_path / "int8.onnx")
    assert onnx.TensorProto.INT8 in types_of_weights(onnx.load(tmp_path / "int8.onnx"))
    close(in_onnx_runtime(tmp_path / "int8.onnx")(speech[None])[0], expected, 1e-6)


class Clips(quantization.CalibrationDataReader):
    def __init__(self, speech):
        self.feeds = iter([{"waveform": speech[None].numpy()}])

    def get_next(self):
        return next(self.feeds, None)


@pytest.mark.parametrize("exporter", ["older", "newer"])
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
@pytest.mark.parametrize("name", FRONTENDS)
def test_float16_spares_every_front_end(name, speech):
    graph = exported(model := Model(FRONTENDS[name]()).eval(), "newer", len(speech))
    found, expected = (
        in_onnx_runtime(each.SerializeToString())(speech[None])[0] for each in (to_float16(graph, model), graph)
    )
    close(found, expected, 2**-11)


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
