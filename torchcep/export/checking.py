"""Holding what another runtime computes to the front-end itself."""

import copy
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..core.base import BaseFrontEnd
from ..core.inspection import frames_last
from ..core.probes import SHARE_OF_SWAPS, probe_signal
from ..core.step import StreamingStep
from ..core.waveforms import float_samples
from ..stages import Gaussianize, StoredGaussianize

_ABSOLUTE_TOLERANCE, _SHARE_OF_PEAK = 1e-3, 1e-4
_PROBE_FRAMES = 400


def for_inference(frontend: BaseFrontEnd) -> BaseFrontEnd:
    """A copy on the CPU, in float32 and in eval mode."""
    layer = copy.deepcopy(frontend).to("cpu", torch.float32)
    layer.output_dtype = None
    return layer.eval().requires_grad_(False)


def probe_batch(frontend: BaseFrontEnd, audio: Tensor | None) -> tuple[Tensor, Tensor]:
    """The clip, a part of it, and nothing: other sizes than those that an exporter sees."""
    clip = probe_signal(frontend, _PROBE_FRAMES, with_silence=False)[0] if audio is None else float_samples(audio)
    if clip.ndim != 1 or frontend.output_lengths(len(clip)) == 0 or not clip.isfinite().all():
        raise ValueError(f"audio must be one finite clip, long enough for a frame; its shape is {tuple(clip.shape)}.")
    return clip.detach().cpu().float().repeat(3, 1), torch.tensor([len(clip), 2 * len(clip) // 3, 0])


def run_in_steps(
    step: StreamingStep, run: Callable[..., Sequence[Tensor]], waveform: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """The features of a padded batch, and each item's valid frames, where `run` stands for the step."""
    size, n_frames = step.chunk_length, step.frontend.output_lengths(waveform.shape[1])
    n_steps = max((step.delay + n_frames) // step.frames, waveform.shape[1] // size) + 1
    padded = torch.nn.functional.pad(waveform, (0, n_steps * size - waveform.shape[1]))
    state: Sequence[Tensor] = step.initial_state(len(waveform))
    pieces, counts = [], torch.zeros_like(lengths)
    for number, chunk in enumerate(padded.split(size, 1)):
        features, valid, *state = run(chunk.contiguous(), (lengths - number * size).clamp(0, size), *state)
        pieces.append(frames_last(step.frontend, features))
        counts += valid.sum(1)
    whole = torch.cat(pieces, 2)[..., step.delay : step.delay + n_frames]
    return whole.mT if step.frontend.time_major else whole, counts


def difference_from_eager(
    frontend: BaseFrontEnd, waveform: Tensor, lengths: Tensor, features: Tensor, frames: Tensor, source: str
) -> float:
    """The largest. Raises ValueError if it is more than roundings explain."""
    expected, expected_frames = frontend(waveform, lengths), frontend.output_lengths(lengths)
    if features.shape != expected.shape or not torch.equal(frames, expected_frames):
        raise ValueError(
            f"{source} gives shape {tuple(features.shape)} and {frames.tolist()} frames, and the front-end "
            f"{tuple(expected.shape)} and {expected_frames.tolist()}. Nothing was written."
        )
    features, expected = frames_last(frontend, features), frames_last(frontend, expected)
    differences, peaks = (features - expected).abs(), expected.abs().amax((0, 2), keepdim=True)
    # Linear energies may all be far below the absolute tolerance.
    allowed = _ABSOLUTE_TOLERANCE * peaks.max().clamp_max(1) + _SHARE_OF_PEAK * peaks
    has_ranks = any(isinstance(stage, Gaussianize | StoredGaussianize) for stage in frontend.modules())
    # One swap reaches every term of a DCT, and the frames that a filter reads, so frames are counted for each feature.
    wrong_frames = (differences > allowed).sum(2)
    if not differences.isfinite().all() or (wrong_frames > has_ranks * SHARE_OF_SWAPS * frames[:, None]).any():
        raise ValueError(
            f"{source} differs from the front-end by {float(differences.max()):.2g}, so nothing was written. A stage "
            "that branches in Python on values or sizes, or that draws random numbers, cannot be exported. If you gave "
            "audio with bands more than 80 dB below its peak, roundings may be the cause: check on another clip."
        )
    return float(differences.max())
