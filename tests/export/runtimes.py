"""Running exported graphs, and comparing them with eager on speech."""

import io
import warnings

import onnxruntime
import torch

import torchcep
from tests.support import babble, moved

EXAMPLE = babble(2, 4000), torch.tensor([4000, 3000])
EVERYWHERE = {
    "Fbank": torchcep.Fbank,
    "MFCC": torchcep.MFCC,
    "learned root cepstrum": lambda: moved(torchcep.from_config("words")),
    "Whisper": torchcep.compat.whisper.LogMel,
}
# 80 dB, as a natural log of power.
_RANGE = 18.43


def in_onnx_runtime(graph):
    """For a file, or the bytes of one."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = 1, 3
    session = onnxruntime.InferenceSession(graph, options)

    def run(*inputs):
        feed = {declared.name: value.numpy() for declared, value in zip(session.get_inputs(), inputs, strict=True)}
        return [torch.from_numpy(result) for result in session.run(None, feed)]

    return run


def by_older_exporter(module, inputs=EXAMPLE):
    names, file = ["waveform", "lengths"][: len(inputs)], io.BytesIO()
    axes = dict(zip(names, [{0: "batch", 1: "samples"}, {0: "batch"}], strict=False))
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(module, inputs, file, dynamo=False, input_names=names, dynamic_axes=axes)
    return file.getvalue()


def batch_of(speech):
    return torch.stack([speech, speech.flip(0), 0.1 * speech]), torch.tensor([len(speech), 9000, 20000])


def worst_difference(found, frontend, *inputs):
    """Log energies count down to 80 dB below each item's peak, and all other features everywhere."""
    expected = frontend(*inputs).detach()
    differences = (torch.as_tensor(found) - expected).abs()
    assert found.shape == expected.shape
    if isinstance(frontend, torchcep.Fbank):
        peaks = expected.where(expected != 0, -torch.inf).amax((1, 2), keepdim=True)
        differences = differences.where(expected >= peaks - _RANGE, 0 * differences)
    return float(differences.max())
