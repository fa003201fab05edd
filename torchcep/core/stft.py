"""``torch.stft`` and ``torch.istft`` on our FFT. What the CPU kernel does not take goes to torch itself."""

import math
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._docstrings import documented
from ..ops.dispatch.backends import NATIVE, operations_backend
from ..ops.dispatch.operations import run
from ..ops.kernels.cpu.backend import has_fft_of
from ..ops.runtime.modes import has_values
from ..ops.runtime.products import product
from ..ops.settings import NONE, REFLECT, ZEROS, Settings
from ..ops.specs.signals import OverlapAdd, Stft
from ..stages.inputs import full_precision
from .waveforms import flattened

# As in torch.
_LEAST_OVERLAP = 1e-11


def torch_framing(
    n_fft: int, hop_length: int, window: Tensor | None, center: bool, pad_mode: str | None, power: float = 2.0
) -> Settings | None:
    """torch's frames, in which the window is centred in `n_fft` samples. None for arguments that we leave to torch."""
    is_window = window is None or (window.ndim == 1 and 0 < window.shape[0] <= n_fft and window.dtype is torch.float32)
    if not (isinstance(n_fft, int) and isinstance(hop_length, int) and is_window and has_fft_of(n_fft)):
        return None
    if not 0 < hop_length < 2**31 or (center and pad_mode not in ("reflect", "constant")):
        return None
    length = n_fft if window is None else window.shape[0]
    margin, padding = n_fft // 2 if center else 0, REFLECT if pad_mode == "reflect" else ZEROS
    before, offset = margin - (n_fft - length) // 2, 2 * margin + hop_length - n_fft
    return Settings(length, hop_length, n_fft, before, offset, padding, False, NONE, 0.0, power, 1.0)


def has_a_frame(signal: Tensor, settings: Settings) -> bool:
    """Whether torch would take this many samples. It mirrors only once."""
    is_centered = settings.count_offset >= settings.hop_length - 1
    least = settings.n_fft if not is_centered else settings.n_fft // 2 + 1 if settings.padding == REFLECT else 1
    return signal.ndim > 0 and signal.numel() > 0 and signal.shape[-1] >= least


def _full_window(window: Tensor | None, win_length: int | None, n_fft: int, like: Tensor) -> Tensor | None:
    """Centred in `n_fft` values. None if torch would refuse it, or the C++ cannot take it."""
    length = n_fft if win_length is None else win_length
    if operations_backend(like) is not NATIVE or not 0 < length <= n_fft:
        return None
    window = like.new_ones(length) if window is None else window
    if window.shape != (length,) or not window.is_cpu:
        return None
    return window if length == n_fft else pad(window, ((n_fft - length) // 2, (n_fft - length + 1) // 2))


@documented
def stft(
    input: Tensor,
    n_fft: int,
    hop_length: int | None = None,
    win_length: int | None = None,
    window: Tensor | None = None,
    center: bool = True,
    pad_mode: Literal["reflect", "constant", "replicate", "circular"] = "reflect",
    normalized: bool = False,
    onesided: bool | None = None,
    return_complex: bool | None = None,
    align_to_window: bool | None = None,
) -> Tensor:
    """The short-time Fourier transform, with the arguments, numbers and gradients of ``torch.stft``.

    Our kernel takes real float32 audio on a CPU, and one side of the spectrum. All else is torch's own work.

    Args:
        input: ``(..., samples)``.
        n_fft: The size of the FFT.
        hop_length: In samples, or None for a quarter of `n_fft`.
        win_length: In samples, up to `n_fft`, which None stands for.
        window: `win_length` values, or None for ones.
        center: Centres frame t on sample ``t * hop_length``.
        pad_mode: What then lies beyond the ends: ``"reflect"``, ``"constant"``, ``"replicate"`` or ``"circular"``.
        normalized: Divides by the root of `n_fft`.
        onesided: False gives all `n_fft` bins of real input too.
        return_complex: False gives the real and the imaginary part in a last dimension.
        align_to_window: Without `center`, True lays frame t's window at sample ``t * hop_length``.

    Returns:
        ``(..., bins, frames)``.

    Example:
        >>> stft(torch.zeros(2, 16000), 512, window=torch.hann_window(512)).shape
        torch.Size([2, 257, 126])
    """
    signal, full = flattened(input), _full_window(window, win_length, n_fft, input)
    hop_length = n_fft // 4 if hop_length is None else hop_length
    settings = None if full is None else torch_framing(n_fft, hop_length, full, center, pad_mode)
    if (
        full is not None
        and settings
        and has_a_frame(input, settings)
        and onesided is not False
        and align_to_window is None
    ):
        parts = run(Stft(settings), signal, full / math.sqrt(n_fft) if normalized else full)[0]
        result = torch.view_as_complex(parts).mT
    else:
        options = center, pad_mode, normalized, onesided, True, align_to_window
        result = torch.stft(signal, n_fft, hop_length, win_length, window, *options)
    if input.ndim != 2:
        result = result.reshape(*input.shape[:-1], *result.shape[1:])
    return torch.view_as_real(result) if return_complex is False else result


def _overlap(window: Tensor, hop_length: int, frames: int) -> Tensor:
    """The sum of the squared windows at each sample. A hop's values sum those hops of the window that reach it."""
    n_hops = -(-window.shape[0] // hop_length)
    hops = pad(window * window, (0, n_hops * hop_length - window.shape[0])).view(n_hops, hop_length)
    numbers = torch.arange(frames + n_hops - 1, device=window.device)[:, None] - torch.arange(
        n_hops, device=window.device
    )
    with full_precision(window):
        return product(((numbers >= 0) & (numbers < frames)).to(window.dtype), hops).flatten()


@documented
def istft(
    input: Tensor,
    n_fft: int,
    hop_length: int | None = None,
    win_length: int | None = None,
    window: Tensor | None = None,
    center: bool = True,
    normalized: bool = False,
    onesided: bool | None = None,
    length: int | None = None,
    return_complex: bool = False,
) -> Tensor:
    """The inverse of `stft`, with the arguments, numbers and gradients of ``torch.istft``.

    Our kernel takes one side of a complex64 spectrum on a CPU. All else is torch's own work.

    Args:
        input: ``(..., bins, frames)``, complex.
        n_fft: The size of the FFT.
        hop_length: In samples, up to `win_length`; or None for a quarter of `n_fft`.
        win_length: In samples, up to `n_fft`, which None stands for.
        window: `win_length` values, or None for ones. At every sample that is kept, some frame's must be nonzero.
        center: Whether the frames were centred.
        normalized: Whether the spectrum was divided by the root of `n_fft`.
        onesided: Whether it has one side only. With None, its number of bins tells.
        length: The samples to return, or None for all that the frames give.
        return_complex: Gives a complex signal, from both sides of a spectrum.

    Returns:
        ``(..., samples)``.

    Example:
        >>> audio, window = torch.randn(16000), torch.hann_window(512)
        >>> torch.allclose(istft(stft(audio, 512, window=window), 512, window=window), audio, atol=1e-5)
        True
    """
    spectra = input.flatten(0, -3) if input.ndim > 3 else input[None] if input.ndim == 2 else input
    hop_length, result = n_fft // 4 if hop_length is None else hop_length, None
    if input.dtype is torch.complex64 and spectra.ndim == 3 and input.numel() and onesided is not False:
        parts = torch.view_as_real(spectra.resolve_conj().mT)
        full = _full_window(window, win_length, n_fft, parts)
        fits = parts.shape[2] == n_fft // 2 + 1 and hop_length <= (win_length or n_fft) and not return_complex
        if full is not None and fits and (settings := torch_framing(n_fft, hop_length, full, False, None)):
            result = _inverse(OverlapAdd(settings), parts, full, n_fft // 2 * center, length, normalized)
    if result is None:
        result = torch.istft(
            spectra, n_fft, hop_length, win_length, window, center, normalized, onesided, length, return_complex
        )
    return result if input.ndim == 3 else result.reshape(*input.shape[:-2], result.shape[1])


def _inverse(
    operation: OverlapAdd, parts: Tensor, window: Tensor, margin: int, length: int | None, normalized: bool
) -> Tensor:
    settings, samples = operation.settings, operation.samples_of(parts.shape[1])
    kept = slice(margin, samples - margin if length is None else min(margin + length, samples))
    overlap = _overlap(window, settings.hop_length, parts.shape[1])[kept]
    if has_values(overlap) and overlap.numel() and overlap.min() < _LEAST_OVERLAP:
        raise RuntimeError(
            "The windows do not cover every sample, so the spectrum cannot be inverted. Use a shorter hop, a window "
            "whose ends are not zero, or center=True."
        )
    sums = run(operation, parts, window * math.sqrt(settings.n_fft) if normalized else window)[0]
    result = sums[:, kept] * overlap.reciprocal()
    return result if length is None or length == result.shape[1] else pad(result, (0, length - result.shape[1]))
