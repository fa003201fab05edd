"""Times the C library and ONNX Runtime against the same front-ends in Python, on one thread. It needs CMake."""

import argparse
import ctypes
import subprocess
import tempfile
from ctypes import byref, c_int64, c_size_t, c_void_p
from functools import partial
from pathlib import Path

import kaldi_native_fbank
import onnxruntime
import torch
from timing import hardware, medians

import torchcep
from torchcep.export import StreamingStep, fast_graphs, to_c, to_onnx

SAMPLES, CHUNK = 160_000, 160
CLIPS = {
    "MFCC": torchcep.MFCC,
    "Whisper's log-mel": torchcep.compat.whisper.LogMel,
    "robust_v3": partial(torchcep.from_config, "robust_v3"),
}
STREAMS = {"MFCC": torchcep.MFCC, "robust_v3_streaming": partial(torchcep.from_config, "robust_v3_streaming")}


def built(folder):
    """The library as a user builds it; and the loops of exported.cpp, linked to it and to kaldi-native-fbank."""
    to_c(torchcep.MFCC(), folder)
    run = partial(subprocess.run, check=True, cwd=folder, stdout=subprocess.DEVNULL)
    run(["cmake", "-B", "build", "-DBUILD_SHARED_LIBS=ON"])
    run(["cmake", "--build", "build", "--parallel", "2"])
    run(["strip", ours := folder / "build/libtorchcep.so"])
    print(f"The stripped library has {ours.stat().st_size / 1000:.0f} kB.")
    theirs = Path(kaldi_native_fbank.__file__).parent
    # Its wheel has the C++ classes within the Python extension.
    core, source = next(theirs.glob("lib/_kaldi_native_fbank*")), Path(__file__).with_suffix(".cpp").resolve()
    has_old_strings = b"FeatureWindowFunctionC1ERKSs" in core.read_bytes()
    flags = [
        f"-D_GLIBCXX_USE_CXX11_ABI={int(not has_old_strings)}",
        "-I.",
        f"-I{theirs / 'include'}",
        f"-Wl,-rpath,{core.parent}:{ours.parent}",
    ]
    run(["c++", "-std=c++17", "-O2", "-shared", "-fPIC", *flags, source, ours, core, "-o", "loops.so"])
    return ctypes.CDLL(ours), ctypes.CDLL(folder / "loops.so")


def opened(library, frontend, folder):
    to_c(frontend, folder)
    contents, handle = (folder / "frontend.tcep").read_bytes(), c_void_p()
    assert library.torchcep_open(contents, c_size_t(len(contents)), byref(handle)) == 0
    return handle


def in_onnx_runtime(module, folder, **inputs):
    to_onnx(module, folder / "graph.onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(folder / "graph.onnx", options)
    return partial(session.run, None, {name: tensor.numpy() for name, tensor in inputs.items()})


def report(title, seconds, unit=1):
    (first, base), *others = seconds.items()
    cells = [f"{first} {1e6 * base / unit:.1f} us", *(f"{name} {time / base:.2f} times" for name, time in others)]
    print(f"{title}: {'; '.join(cells)}", flush=True)


def main(folder, rounds):
    torch.set_num_threads(1)
    print(hardware("cpu"), f"ONNX Runtime {onnxruntime.__version__}", sep=", ")
    library, loops = built(folder)
    audio, out, theirs = 0.1 * torch.randn(1, SAMPLES), torch.zeros(1000, 204), torch.zeros(1000, 204)
    samples = c_void_p(audio.data_ptr()), c_int64(SAMPLES)
    for name, make in CLIPS.items():
        frontend = make().eval()
        handle = opened(library, frontend, folder)
        contenders = {
            "Python": partial(frontend, audio),
            "C": partial(library.torchcep_compute, handle, *samples, c_void_p(out.data_ptr()), c_int64(len(out))),
            "ONNX Runtime": in_onnx_runtime(frontend, folder, waveform=audio, lengths=torch.tensor([SAMPLES])),
        }
        with fast_graphs():
            contenders["--fast"] = in_onnx_runtime(frontend, folder, waveform=audio, lengths=torch.tensor([SAMPLES]))
        assert contenders["C"]() == frontend.output_lengths(SAMPLES)
        report(f"10 s of {name}", medians(contenders, rounds))

    for name, make in STREAMS.items():
        step, chunk = StreamingStep(make().eval()), audio[:, :CHUNK]
        state = dict(zip(("counters", "memory"), step.initial_state(), strict=True))
        graph = in_onnx_runtime(step, folder, chunk=chunk, lengths=torch.tensor([CHUNK]), **state)
        pushing = partial(step.frontend.stream().push, chunk)
        report(f"Pushing 10 ms to {name}", medians({"Python": pushing, "ONNX Runtime": graph}, rounds))

    handle = opened(library, torchcep.compat.kaldi.Fbank(num_mel_bins=80), folder)
    contenders = {
        "C": partial(loops.push_to_ours, handle, *samples, c_void_p(out.zero_().data_ptr())),
        "kaldi-native-fbank in C++": partial(loops.push_to_theirs, *samples, c_void_p(theirs.data_ptr())),
    }
    assert [push() for push in contenders.values()] == [998, 998] and torch.allclose(out, theirs, atol=1e-2)
    report("Pushing 10 ms to Kaldi's 80 bands", medians(contenders, rounds), SAMPLES // CHUNK)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=21)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary), rounds)
