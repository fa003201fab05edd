"""What `info FRONTEND` prints: which kernel runs each part of a front-end, and why a part runs as PyTorch."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch

from ..core.base import BaseFrontEnd
from ..core.inspection import operands_of, plan_of
from ..frontends import AFE
from ..ops.dispatch.backends import CUDA, NATIVE, TRITON, why_unsupported
from ..ops.kernels.backend import Backend
from ..ops.settings import IN_FRAMES
from ..ops.specs.fused import Fused
from ..ops.specs.simulation import Mixing
from ..stages.explanation import single_stages, why_not_on
from ..stages.kinds import TrainingStage

# For a back end: why it cannot run some part, or None.
WhyNot = Callable[[Backend], str | None]


def describe_kernels(frontend: BaseFrontEnd) -> None:
    """With no GPU at hand, it says what one with Triton and cuda-bindings would do."""
    gpu = torch.device("cuda") if torch.cuda.is_available() else None
    for title, device, fused, others in (
        ("On the CPU", torch.device("cpu"), [NATIVE], NATIVE),
        ("On the GPU" if gpu else "On an NVIDIA GPU (there is none here)", gpu, [CUDA, TRITON], TRITON),
    ):
        rows = list(_rows(frontend, device, fused, others))
        width = max(len(name) for name, _ in rows)
        print(f"\n{title}, in float32:")
        for name, place in rows:
            print(f"  {name:<{width}}  {place}")


def _rows(
    frontend: BaseFrontEnd, device: torch.device | None, fused: Sequence[Backend], others: Backend
) -> Iterator[tuple[str, str]]:
    plan, place = plan_of(frontend), ""
    if frontend.resampler is not None:
        yield (
            "Resample",
            _place(
                [others],
                device,
                lambda backend: None if backend is NATIVE else "it has no resampler",
                "before the frames",
            ),
        )
    if isinstance(frontend, AFE):
        note = "on the CPU; PyTorch for gradients and streams"
        yield "AFE", _place([NATIVE], torch.device("cpu"), lambda _: None, note)
    if frontend.filterbank is not None:
        operation = Fused.of(operands_of(frontend, frontend.window[None]), plan.settings)
        place = _place(fused, device, partial(why_unsupported, work=operation), "in the fused operation")
        yield "frames, FFT and filterbank", place
    if frontend.degrade is not None:
        mixing = Mixing(plan.bands.n_bands, frontend.hop_length, frontend.sample_rate, 1, False, IN_FRAMES)
        yield "Degrade", _place([others], device, partial(why_unsupported, work=mixing), "in training only")
    folded = [plan.bands.compression, *plan.bands.linear]
    for stage in frontend.stages:
        if any(stage is each for each in folded):
            yield type(stage).__name__, place
            continue
        for single in single_stages(stage):
            if isinstance(single, TrainingStage):
                yield type(single).__name__, "PyTorch, in training only"
            else:
                yield type(single).__name__, _place([others], device, partial(why_not_on, stage=single), "in a tail")


def _place(backends: Sequence[Backend], device: torch.device | None, why_not: WhyNot, note: str) -> str:
    """The first of the back ends that can run a part, with the reasons of those before it."""
    reasons: list[str] = []
    for backend in backends:
        reason = why_not(backend) or (None if device is None else backend.why_unavailable(device))
        if reason is None:
            return "; ".join([f"{backend.name}, {note}", *reasons])
        reasons.append(f"not {backend.name}, since {reason}")
    return "; ".join(["PyTorch", *reasons])
