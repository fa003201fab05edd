"""From features back to a waveform, so that one can hear what a front-end keeps."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._checks import whole_number
from .._docstrings import documented
from ..core.base import BaseFrontEnd
from ..core.inspection import frames_last, operands_of, plan_of, require_standard_layout
from ..core.resampling import Resample
from ..modules.base import is_customized
from ..ops.reference.framing import cut_frames
from ..ops.reference.recursions import smooth
from ..ops.settings import Settings
from ..stages.inputs import flat_lengths, full_precision
from .unwinding import undo_stages

# Of the fast Griffin-Lim algorithm (Perraudin, Balazs and Sondergaard, 2013).
_MOMENTUM = 0.9
_FITS_PER_ITERATION = 2
# The pre-emphasis is undone by a recursion, which must decay.
_MOST_DEEMPHASIS = 0.999
_TINY = 1e-30


@documented
def to_audio(
    frontend: BaseFrontEnd, features: Tensor, lengths: Tensor | Sequence[int] | None = None, *, iterations: int = 64
) -> Tensor:
    """A waveform that has these features. Features hold no phase, so it sounds rougher than the original.

    It undoes the stages, and then alternates between fitting a spectrum to the band energies and making that spectrum
    consistent with a waveform, as Griffin and Lim do. Features that cannot be inverted are refused, with the cause.

    Args:
        frontend: What made the features. Logs, roots, cepstra, lifters, deltas and stored statistics can be undone.
        features: ``(..., n_features, frames)``.
        lengths: Each item's frames in a padded batch. Its audio is silent after them.
        iterations: From 1 to 100,000. More come closer, and take longer.

    Returns:
        ``(..., samples)`` in float32, with no gradient: the fewest samples that give this many frames.

    Example:
        >>> from torchcep import MFCC
        >>> to_audio(MFCC(), MFCC()(torch.randn(16000)), iterations=4).shape
        torch.Size([15920])
    """
    _check(frontend, features)
    whole_number("iterations", iterations, 1, 100_000)
    features = frames_last(frontend, features)
    *items, n_features, frames = features.shape
    counts = [frames] * math.prod(items) if lengths is None else flat_lengths(lengths, features, 2, "frames").tolist()
    settings = plan_of(frontend).settings
    audio = torch.zeros(len(counts), _fewest_samples(frames, settings), dtype=torch.float32, device=features.device)
    with torch.no_grad(), full_precision(features):
        energies = undo_stages(frontend.stages, features.reshape(len(counts), n_features, frames).double())
        operands = operands_of(frontend, audio)
        weights = torch.eye(settings.n_bins, device=audio.device) if operands.weights is None else operands.weights
        for row, item, count in zip(audio, energies, counts, strict=True):
            if not item[:, :count].isfinite().all():
                raise ValueError("The features hold NaN or infinity, or stand for energies too large for any float.")
            if count:
                clip = _Synthesis(operands.window, weights, settings, item[:, :count]).run(iterations)
                row[: len(clip)] = clip
    if frontend.resampler is not None:
        audio = Resample(frontend.sample_rate, frontend.input_rate)(
            audio, [_fewest_samples(each, settings) for each in counts]
        )
    return audio.view(*items, audio.shape[1])


def _check(frontend: BaseFrontEnd, features: Tensor) -> None:
    if not isinstance(frontend, BaseFrontEnd):
        raise TypeError(f"frontend must be a front-end of torchcep, not {type(frontend).__name__}.")
    require_standard_layout(frontend, "to_audio", may_pad=True)
    if is_customized(frontend, if_unknown=False):
        raise ValueError("These features cannot be inverted: the front-end has a hook, or a forward of your own.")
    if not plan_of(frontend).is_one_fused_operation:
        raise ValueError(
            "These features cannot be inverted: they do not all come from one filterbank on one FFT. "
            "If one of them is the frame's energy, build them without it."
        )
    if getattr(frontend, "pad", 0):
        raise ValueError("These features cannot be inverted: some frames are of torchaudio's pad. Use pad=0.")
    if not isinstance(features, Tensor) or not features.is_floating_point():
        raise TypeError(f"features must be a floating-point tensor, not {getattr(features, 'dtype', type(features))}.")
    if features.ndim < 2 or frames_last(frontend, features).shape[-2] != frontend.n_features:
        shape = f"frames, {frontend.n_features}" if frontend.time_major else f"{frontend.n_features}, frames"
        raise ValueError(f"features must have shape (..., {shape}), not {tuple(features.shape)}.")


def _fewest_samples(frames: int, settings: Settings) -> int:
    return max(frames * settings.hop_length - settings.count_offset, 1) if frames else 0


class _Synthesis:
    """One item's search. It works on the pre-emphasised signal, and undoes the pre-emphasis last."""

    def __init__(self, window: Tensor, weights: Tensor, settings: Settings, energies: Tensor) -> None:
        self._window, self._weights, self._wanted = (
            window.double(),
            weights.double().clamp_min(0),
            energies.mT.clamp_min(0),
        )
        self._preemphasis = min(settings.preemphasis, _MOST_DEEMPHASIS)
        self._settings = settings._replace(preemphasis=0.0, signal_preemphasis=False)
        self._samples = _fewest_samples(energies.shape[1], settings)
        # The sample that each place of each frame reads, counted from 1 so that padding with zeros has a number too.
        numbers = torch.arange(1, self._samples + 1, dtype=torch.float64, device=energies.device)
        self._sources = cut_frames(numbers[None], None, self._settings)[0].long()
        coverage = self._overlap_add(self._window.expand_as(self._sources))
        # Samples that the windows hardly see would otherwise grow without bound.
        self._coverage = coverage.clamp_min(1e-4 * float(coverage.max()))

    def _overlap_add(self, frames: Tensor) -> Tensor:
        sums = frames.new_zeros(self._samples + 1)
        return sums.index_add_(0, self._sources.flatten(), (frames * self._window).flatten())[1:]

    def _waveform_of(self, spectrum: Tensor) -> Tensor:
        frames = torch.fft.irfft(spectrum, self._settings.n_fft)[:, : self._settings.win_length]
        return self._overlap_add(frames) / self._coverage

    def _spectrum_of(self, waveform: Tensor) -> Tensor:
        frames = torch.nn.functional.pad(waveform, (1, 0))[self._sources]
        return torch.fft.rfft(frames * self._window, self._settings.n_fft)

    def _fitted(self, spectrum: Tensor) -> Tensor:
        """Scales each bin by the ratio of wanted to present energy, averaged in decibels over its filters."""
        power, shares = self._settings.power, self._weights / self._weights.sum(0).clamp_min(_TINY)
        raised, log_gains = spectrum.abs() ** power, torch.zeros_like(spectrum.real)
        for _ in range(_FITS_PER_ITERATION):
            present = (raised * log_gains.exp()) @ self._weights.mT
            log_gains += ((self._wanted + _TINY) / (present + _TINY)).log() @ shares
        return spectrum * (log_gains / power).exp() * self._weights.any(0)

    def run(self, iterations: int) -> Tensor:
        noise = torch.randn(
            self._samples, generator=torch.Generator().manual_seed(0), dtype=torch.float64, device="cpu"
        )
        waveform = previous = self._waveform_of(self._fitted(self._spectrum_of(noise.to(self._window.device))))
        for _ in range(iterations):
            ahead = waveform + _MOMENTUM * (waveform - previous)
            previous, waveform = waveform, self._waveform_of(self._fitted(self._spectrum_of(ahead)))
        rate = waveform.new_full((1,), 1 - self._preemphasis)
        return smooth(waveform[None, None], waveform.new_zeros(1, 1), rate)[0, 0] / rate
