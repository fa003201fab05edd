"""The C interface through ctypes, and the front-ends that every build of it is held to."""

import ctypes
import itertools
import re
from ctypes import byref, c_char_p, c_int, c_int64, c_size_t, c_void_p

import torch

import torchcep
from tests.support import FRONTENDS, ROOT, moved
from torchcep import compat, stages
from torchcep.export.checking import for_inference
from torchcep.export.tcep import encode
from torchcep.ops.kernels.cpu import native

HEADER = (ROOT / "torchcep/csrc/torchcep.h").read_text()
ERRORS = {name: int(value) for name, value in re.findall(r"TORCHCEP_(\w+) = (-\d+)", HEADER)}
FUNCTIONS = re.findall(r"^TORCHCEP_API (.+?) (torchcep_\w+)\(([^)]*)\)", HEADER, re.MULTILINE)
WITHOUT_CODE = {
    "sliding DSCC": "Gaussianize",
    "stored DSCC": "StoredGaussianize",
    "known noise": "ModulationSubtraction",
    "sliding gain": "SpectralSubtraction",
    "subtracted matrix": "ModulationSubtraction",
    "gain": "SpectralSubtraction",
    "HTK": "htk.NormalizeLogEnergy",
}
IN_C = {
    **{name: make for name, make in FRONTENDS.items() if name not in WITHOUT_CODE},
    "Whisper, streaming": lambda: compat.whisper.LogMel(top_db=None),
    "FunASR": lambda: compat.kaldi.Fbank(
        num_mel_bins=80,
        window_type="hamming",
        scale=32768,
        stages=[stages.Stack(7, 6), stages.FixedNormalize(torch.linspace(8, 14, 560), torch.linspace(2, 4, 560))],
    ),
    "HTK's raw energy": lambda: compat.htk.HCopy({"TARGETKIND": "MFCC_E_D_A", "TARGETRATE": 1e5, "ENORMALISE": False}),
    "time-major": lambda: moved(torchcep.MFCC(time_major=True, deltas=1, learn_edges=True)),
    "late frames": lambda: torchcep.Fbank(n_mels=9, hop_length=7, conventions={"framing": (-30, -50)}),
}
KINDS = [
    "MFCC", "RootCepstrum", "CepstralTimeMatrix", "PNCC", "robust_v3", "robust_v3_streaming", "Whisper",
    "Whisper, streaming", "FunASR", "Kaldi", "PNCC with DSCC", "PCEN",
]  # fmt: skip


def load_library(path=native.kernel.__file__):
    """With the types that the header declares."""
    library = ctypes.CDLL(path)
    types = {
        "int": c_int,
        "int64_t": c_int64,
        "size_t": c_size_t,
        "void": None,
        "double": ctypes.c_double,
        "const char*": c_char_p,
    }
    for result, name, parameters in FUNCTIONS:
        function = getattr(library, name)
        function.restype = types[result]
        function.argtypes = [c_void_p if "*" in each else types[each.split()[0]] for each in parameters.split(",")]
    return library


def contents_of(frontend):
    return encode(for_inference(frontend))


def expected_of(frontend, audio):
    """``(frames, features)``, from PyTorch alone."""
    with torchcep.use_backend("reference"), torch.no_grad():
        features = frontend.eval()(audio)
    return features if frontend.time_major else features.T


def can_stream(frontend):
    try:
        return bool(frontend.stream())
    except ValueError as error:
        assert "needs the whole utterance" in str(error)
        return False


def agrees(found, expected, name):
    """Within 1e-3. A rounding may swap two ranks, and so change a few frames."""
    assert found.shape == expected.shape
    worst = (found - expected).abs().amax(1)
    return len(found) == 0 or worst.quantile(0.75 if "DSCC" in name or name == "robust" else 1.0) < 1e-3


class InC:
    """An open front-end. Each array is exactly as large as the library says that it must be."""

    def __init__(self, contents, library=None, rate=0):
        self.c, self.handle, self.stream = library or load_library(), c_void_p(), c_void_p()
        assert self.c.torchcep_open_at_rate(contents, len(contents), rate, byref(self.handle)) == 0
        self.n_features = self.c.torchcep_n_features(self.handle)
        self.hop_length = self.c.torchcep_hop_length(self.handle)
        self.stream_result = self.c.torchcep_stream_open(self.handle, byref(self.stream))

    def __del__(self):
        self.c.torchcep_close(self.handle)
        self.c.torchcep_stream_close(self.stream)

    def _features(self, name, handle, frames, samples=None):
        features = torch.full((frames, self.n_features), torch.nan)
        given = () if samples is None else (samples.data_ptr(), len(samples))
        function = getattr(self.c, name + "_int16" * (samples is not None and samples.dtype is torch.int16))
        assert function(handle, *given, features.data_ptr(), frames) == frames
        return features

    def compute(self, samples):
        frames = self.c.torchcep_count_frames(self.handle, len(samples))
        return self._features("torchcep_compute", self.handle, frames, samples)

    def push(self, samples):
        frames = self.c.torchcep_count_push(self.stream, len(samples))
        assert frames <= len(samples) // self.hop_length + 1
        return self._features("torchcep_push", self.stream, frames, samples)

    def flush(self):
        return self._features("torchcep_flush", self.stream, self.c.torchcep_count_flush(self.stream))

    def in_chunks(self, samples, sizes):
        cuts = itertools.takewhile(lambda cut: cut < len(samples), itertools.accumulate(itertools.cycle(sizes)))
        return torch.cat([*map(self.push, samples.tensor_split(list(cuts))), self.flush()])
