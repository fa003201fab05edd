"""Trials on a probe signal, for what cannot be told from looking at a front-end that holds a user's code."""

import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..modules.base import BaseModule, is_built_in, is_customized
from ..modules.snapshots import in_eval_mode
from ..stages.base import Stage
from ..stages.fitted import FittedStage, passing_through
from .recipes import describe
from .stream import Stream

if TYPE_CHECKING:
    from .base import BaseFrontEnd

_SAVE_FRAMES, _STREAM_FRAMES = 120, 60
_SAVE_TOLERANCE, _STREAM_TOLERANCE = 1e-4, 1e-3
# Ranks may swap at near ties between two ways of computing them, so a few frames may differ.
SHARE_OF_SWAPS = 0.05


def probe_signal(frontend: "BaseFrontEnd", frames: int, with_silence: bool) -> Tensor:
    """A batch of one: noise that swells and fades by 40 dB. Silence reaches the floors, and limits of range."""
    samples = (frames * frontend.output_hop_length + frontend.n_fft) * frontend.input_rate // frontend.sample_rate
    samples = min(samples, frontend._most_probe_samples())
    # A generator of its own leaves the user's random sequence alone.
    noise = torch.randn(samples, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
    phase = torch.linspace(0, 7 * math.pi, samples, dtype=torch.float32, device="cpu")
    signal = 0.03 * noise * 10 ** phase.sin()
    if with_silence:
        signal[samples // 2 : samples // 2 + samples // 8] = 0
    device, _ = frontend._device_and_cast()
    return signal[None].to(device)


@contextmanager
def _on_trial(frontend: "BaseFrontEnd", device: torch.device) -> Iterator[Any]:
    """A twin in eval mode, with random draws that repeat, that passes over any stage that is not fitted yet."""
    twin = in_eval_mode(frontend)
    unfitted = [module for module in twin.modules() if isinstance(module, FittedStage) and not module.is_fitted]
    devices = [] if device.type == "cpu" else [device]
    with torch.no_grad(), passing_through(unfitted), torch.random.fork_rng(devices, device_type=device.type):
        yield twin


def _features(frontend: "BaseFrontEnd", signal: Tensor) -> Any:
    with _on_trial(frontend, signal.device) as twin:
        return twin(signal.clone())


def _differing(found: Tensor, expected: Tensor, tolerance: float) -> Tensor:
    """Where they differ, beyond that share of each channel's own range of values and a rounding of the largest."""
    found, expected = found.cpu().double(), expected.cpu().double()
    sizes = expected.nan_to_num(0, 0, 0).abs()
    allowed = tolerance * sizes.amax(-1, keepdim=True) + 1e-6 * sizes.max()
    return ~((found - expected).abs().le(allowed) | (found == expected) | (found.isnan() & expected.isnan()))


def _typical(features: Any) -> float:
    return float(features.abs().float().nanmedian()) if isinstance(features, Tensor) and features.numel() else 0.0


def check_same_features(original: Any, rebuilt: Any) -> None:
    """Raises ValueError unless `rebuilt`, which it moves to the original's device, does what the original does."""
    if type(rebuilt) is not type(original):
        raise ValueError(f"it would come back as a {type(rebuilt).__name__}.")
    if rebuilt.dither != original.dither:
        raise ValueError(f"its dither of {original.dither} would come back as {rebuilt.dither}.")
    if describe(rebuilt.degrade) != describe(original.degrade):
        raise ValueError(f"its degrade, {original.degrade}, would come back as {rebuilt.degrade}.")
    signal = probe_signal(original, _SAVE_FRAMES, with_silence=True)
    rebuilt.to(*original._device_and_cast())
    found, expected = _features(rebuilt, signal), _features(original, signal)
    try:
        # It compares whatever a subclass returns: a tensor, or several. The same code on the same device ran twice.
        torch.testing.assert_close(
            found, expected, rtol=_SAVE_TOLERANCE, atol=_SAVE_TOLERANCE * _typical(expected), equal_nan=True
        )
    except AssertionError:
        raise ValueError(
            "built again from its arguments and its state_dict, it gives other features. A file holds no edited table, "
            "no replaced stage, no hook, and no attribute that was set after construction. Pass such changes as "
            "arguments, or use torch.save."
        ) from None


def check_streams_rightly(frontend: "BaseFrontEnd") -> None:
    """Raises ValueError if code of the user's makes the stream differ from one call."""
    suspects = [
        module
        for module in frontend.modules()
        if (
            not is_built_in(module)
            if isinstance(module, Stage)
            else isinstance(module, BaseModule) and is_customized(module)
        )
    ]
    if not suspects:
        return
    # A stage that is known not to stream says so itself.
    Stream(frontend)
    contexts = [sum(stage.context) for stage in suspects if isinstance(stage, Stage) and stage.context]
    signal = probe_signal(frontend, _STREAM_FRAMES + 2 * sum(contexts), with_silence=False)
    # Chunks of one to a few frames put most frames near a chunk's end.
    hops = itertools.accumulate(itertools.cycle((1, 3, 2)))
    cuts = itertools.takewhile(lambda cut: cut < signal.shape[1], (hop * frontend.hop_length for hop in hops))
    with _on_trial(frontend, signal.device) as twin:
        stream = Stream(twin)
        results = [*map(stream.push, signal.tensor_split(list(cuts), 1)), stream.flush()]
    frame_dim = -2 if frontend.time_major else -1
    found, expected = torch.cat(results, frame_dim), _features(frontend, signal)
    tolerance = max(_STREAM_TOLERANCE, 2 * torch.finfo(found.dtype).eps)
    if (
        not isinstance(expected, Tensor)
        or found.shape != expected.shape
        or _differing(found.movedim(frame_dim, -1), expected.movedim(frame_dim, -1), tolerance).double().mean(-1).max()
        > SHARE_OF_SWAPS
    ):
        names = ", ".join(dict.fromkeys(type(module).__name__ for module in suspects))
        raise ValueError(
            f"This front-end cannot stream: on a probe signal its stream differs from one call. Look at {names}. "
            "A stage that reads other frames must set context = (before, after), or None for the whole utterance. "
            "A stream runs neither the hooks nor the forward of the front-end itself."
        )
