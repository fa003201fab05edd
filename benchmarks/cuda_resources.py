"""Compiles the Triton kernels for five architectures, with no GPU, and reports what each needs.

The real launcher runs on meta tensors, so the launch settings are those that a GPU would get.
With --traffic, counts launches and bytes instead, beside torchaudio's.
"""

import argparse
import json
import re
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import torch
import triton
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

import torchcep
from torchcep.core.inspection import operands_of, plan_of
from torchcep.ops.cuda import launch

ARCHITECTURES = (75, 80, 86, 90, 120)

# Between them these take every branch that is chosen at compile time: (front-end, input type, with lengths).
SETUPS = [
    (torchcep.RootCepstrum(box_cox=True, remove_dc=True, center=True), torch.bfloat16, True),
    (torchcep.RootCepstrum(power=2.0, conventions={"preemphasis_over": "signal"}), torch.float32, False),
    (torchcep.compat.kaldi.Fbank(snip_edges=False), torch.float16, True),
    (torchcep.compat.librosa.MelSpectrogram(), torch.float32, False),
]


def recorded_launches():
    """Each distinct kernel, argument types and constants."""
    found = {}

    def record(kernel, grid, *arguments, **constants):
        # Triton's own binder, as a launch on a GPU runs it: a type, and what it specialises on, for each argument.
        bind = create_function_from_signature(kernel.signature, kernel.params, make_backend(GPUTarget("cuda", 80, 32)))
        bound = dict(zip(kernel.arg_names, bind(*arguments, **constants)[1], strict=True))
        found[kernel.__name__, str(bound)] = kernel, bound, constants

    with mock.patch.object(launch, "launch", record):
        for frontend, dtype, has_lengths in SETUPS:
            lengths = torch.empty(4, dtype=torch.int64, device="meta") if has_lengths else None
            operands = operands_of(frontend.to("meta"), torch.empty(4, 16000, dtype=dtype, device="meta"), lengths)
            launch.backward(
                operands, plan_of(frontend).settings, launch.forward(operands, plan_of(frontend).settings), [True] * 4
            )
    return found.values()


def build(kernel, bound, constants, architecture):
    source = ASTSource(kernel, {name: kind for name, (kind, _) in bound.items()}, constants)
    compiled = triton.compile(source, target=GPUTarget("cuda", architecture, 32), options=launch.OPTIONS)
    with tempfile.TemporaryDirectory() as folder:
        cubin = Path(folder) / "kernel.cubin"
        cubin.write_bytes(compiled.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin], text=True)
    used = {name: int(count) for name, count in re.findall(r"(REG|STACK|SHARED|LOCAL):(\d+)", usage)}
    instructions = [line for line in compiled.asm["ptx"].splitlines() if re.match(r"\s*[@a-z]", line)]
    return {
        "kernel": kernel.__name__,
        "sm": architecture,
        "registers": used["REG"],
        "spilled_bytes": used["STACK"] + used["LOCAL"],
        "shared_bytes": compiled.metadata.shared + used["SHARED"],
        "tf32": any("tf32" in line for line in instructions),
        "atomics": any(re.search(r"\b(atom|red)\.", line) for line in instructions),
        "specialised": [name for name, (_, key) in bound.items() if name not in constants and key is not None],
    }


def print_resources(builds, architectures):
    print(f"| Kernel | {' | '.join(f'sm_{sm}' for sm in architectures)} |\n|{' --- |' * (1 + len(architectures))}")
    for name in dict.fromkeys(build["kernel"] for build in builds):
        groups = ([b for b in builds if (b["kernel"], b["sm"]) == (name, sm)] for sm in architectures)
        cells = (f"{max(b['registers'] for b in g)} / {max(b['shared_bytes'] for b in g)}" for g in groups)
        print(f"| `{name}` | {' | '.join(cells)} |")


class Traffic(TorchDispatchMode):
    """Counts each operation that moves data as one launch, which reads its inputs and writes its outputs once."""

    def __init__(self):
        super().__init__()
        self.launches = self.bytes = 0

    def count(self, *values):
        tensors = [value for value in tree_leaves(values) if isinstance(value, torch.Tensor)]
        self.launches += 1
        self.bytes += sum(min(t.numel() * t.element_size(), t.untyped_storage().nbytes()) for t in tensors)

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **(options or {}))
        if not operation.is_view and not any(
            word in str(operation) for word in ("empty", "_unsafe_view", "transpose_", "squeeze_")
        ):
            self.count(arguments, result)
        return result


def print_traffic():
    import torchaudio

    audio = torch.empty(32, 160_000, device="meta")
    mel = {"n_fft": 512, "win_length": 400, "hop_length": 160, "n_mels": 40, "center": False}
    theirs, ours = torchaudio.transforms.MFCC(16000, 13, melkwargs=mel).to("meta"), torchcep.MFCC(n_mels=40).to("meta")
    operands = operands_of(ours, audio)
    print("| Forward | Launches | Bytes a frame |\n| --- | --- | --- |")
    for name, call in (
        ("torchaudio", lambda: theirs(audio)),
        ("torchcep", lambda: launch.forward(operands, plan_of(ours).settings)),
    ):
        with (
            Traffic() as traffic,
            mock.patch.object(launch, "launch", lambda _, grid, *values, **__: traffic.count(values)),
        ):
            frames = call()[:, 0].numel()
        print(f"| {name} | {traffic.launches} | {traffic.bytes / frames:,.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--json", action="store_true")
    parser.add_argument("--traffic", action="store_true")
    parser.add_argument("--architectures", type=int, nargs="+", default=ARCHITECTURES)
    arguments = parser.parse_args()
    if arguments.traffic:
        print_traffic()
    else:
        builds = [
            build(*recorded, architecture)
            for recorded in recorded_launches()
            for architecture in arguments.architectures
        ]
        print(json.dumps(builds)) if arguments.json else print_resources(builds, arguments.architectures)
