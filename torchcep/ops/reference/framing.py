"""From samples to windowed frames: the definition, and the same in the form that other runtimes run fast."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..runtime.sizes import reshaped
from ..settings import SYMMETRIC, ZEROS, Settings, count_frames

_MOST_OF_FEW_FRAMES = 16
# Each hop within a window takes a slice.
_MOST_SLICES = 16


def cut_frames(waveform: Tensor, lengths: Tensor | None, settings: Settings) -> Tensor:
    """``(batch, samples)`` to ``(batch, frames, win_length)``, each item padded at its own ends."""
    win_length, hop_length, device = settings.win_length, settings.hop_length, waveform.device
    used = (count_frames(waveform.shape[1], settings) - 1) * hop_length + win_length
    if settings.signal_preemphasis:
        waveform = _emphasized(waveform, lengths, settings)
    if settings.left_padding != 0 or margin_after(settings) > 0:
        positions = torch.arange(used, device=device) - settings.left_padding
        waveform = _padded(waveform, _own_samples(waveform, lengths), positions, settings.padding)
    elif lengths is not None:
        # No frame crosses an item's end, but NaN in the padding would reach the gradients.
        waveform = torch.where(torch.arange(waveform.shape[1], device=device) < lengths[:, None], waveform, 0)
    return waveform[:, :used].unfold(1, win_length, hop_length)


def shape_frames(frames: Tensor, window: Tensor, settings: Settings, dim: int = -1) -> Tensor:
    """A frame's samples lie along `dim`."""
    if settings.remove_dc:
        frames = frames - frames.mean(dim, keepdim=True)
    if settings.preemphasis and not settings.signal_preemphasis:
        previous = torch.cat([frames.narrow(dim, 0, 1), frames.narrow(dim, 0, settings.win_length - 1)], dim)
        frames = frames - settings.preemphasis * previous
    return frames * window


def margin_after(settings: Settings) -> int:
    """How far an item's last frame may reach past its end."""
    return settings.count_offset - settings.left_padding + settings.win_length - settings.hop_length


def _emphasized(signal: Tensor, lengths: Tensor | None, settings: Settings) -> Tensor:
    if not settings.mirrors_first_sample:
        return signal - settings.preemphasis * pad(signal[:, :-1], (1, 0))
    second = (_own_samples(signal, lengths) > 1).long().expand(signal.shape[0], 1)
    return signal - settings.preemphasis * torch.cat([signal.gather(1, second), signal[:, :-1]], 1)


def _own_samples(waveform: Tensor, lengths: Tensor | None) -> Tensor:
    """``(batch or 1, 1)``."""
    whole = torch.ones(1, dtype=torch.int64, device=waveform.device) * waveform.shape[1]
    return (whole if lengths is None else torch.minimum(lengths, whole))[:, None]


def _padded(waveform: Tensor, length: Tensor, positions: Tensor, padding: int) -> Tensor:
    """The samples at these `positions`, which may lie beyond either end of an item."""
    repeats_end = int(padding == SYMMETRIC)
    # An empty item is mirrored as if it had one sample, which keeps its indices within the batch.
    mirrored = length.clamp_min(1)
    period = (2 * (mirrored - 1 + repeats_end)).clamp_min(1)
    # Runtimes disagree on the remainder of a negative number.
    phase = torch.where(positions < 0, -positions - repeats_end, positions) % period
    source = torch.where(phase < mirrored, phase, period - phase - repeats_end).clamp_min(0)
    present = (positions >= 0) & (positions < length) if padding == ZEROS else length > 0
    return torch.where(present, waveform.gather(1, source.expand(waveform.shape[0], -1)), 0)


def are_few(frames: int) -> bool:
    """Whether a graph has a fixed, small number, as a streaming step has. Its time then goes by its nodes."""
    return isinstance(frames, int) and frames <= _MOST_OF_FEW_FRAMES


def shaped_columns(waveform: Tensor, lengths: Tensor | None, window: Tensor, settings: Settings) -> Tensor:
    """For a graph: ``(batch, win_length, frames)``, on any length. Frames past an item's end may hold anything.

    Runtimes copy runs of values fast, and index single ones slowly. So the signal is folded into hops and transposed
    once, and the frames are a few shifted slices of that.
    """
    win_length, hop_length, device = settings.win_length, settings.hop_length, waveform.device
    batch, frames = waveform.shape[0], count_frames(waveform.shape[1], settings)
    widths = [min(hop_length, win_length - start) for start in range(0, win_length, hop_length)]
    signal = _with_margins(
        _emphasized(waveform, lengths, settings) if settings.signal_preemphasis else waveform, lengths, settings
    )
    if len(widths) > _MOST_SLICES or are_few(frames):
        places = torch.arange(win_length, device=device)[:, None] + torch.arange(frames, device=device) * hop_length
        columns = signal.index_select(1, places.flatten()).reshape(batch, win_length, frames)
        return shape_frames(columns, window[:, None], settings, dim=1)

    # More than the frames need, since not every runtime pads by a negative number.
    n_hops = frames + len(widths) - min(margin_after(settings), 0) // hop_length
    missing = n_hops * hop_length - signal.shape[1]
    preemphasis = 0.0 if settings.signal_preemphasis else settings.preemphasis
    filled = _between_zeros(signal, 0, missing)
    emphasized = filled - preemphasis * _between_zeros(signal, 1, missing - 1) if preemphasis else filled
    hops, rows = (reshaped(each, batch, n_hops, hop_length) for each in (filled, emphasized))
    rows = rows.transpose(1, 2)
    slices = [rows[:, :width, shift : shift + frames] for shift, width in enumerate(widths)]
    if preemphasis:
        # A frame's first sample is its own predecessor.
        slices[:1] = [(1 - preemphasis) * hops[..., 0][:, None, :frames], rows[:, 1 : widths[0], :frames]]
    columns = torch.cat(slices, 1)
    if settings.remove_dc:
        sums = torch.stack([hops[:, shift : shift + frames, :width].sum(2) for shift, width in enumerate(widths)], 1)
        columns = columns - (1 - preemphasis) / win_length * sums.sum(1, keepdim=True)
    return columns * window[:, None]


def _between_zeros(signal: Tensor, before: int, after: int) -> Tensor:
    if not torch.jit.is_tracing():
        return pad(signal, (before, after))
    # Core ML's converter takes no free amount of padding.
    zeros = torch.zeros(signal.shape[0], after + 1, dtype=signal.dtype, device=signal.device)
    return torch.cat([*[zeros[:, :1]] * before, signal, zeros[:, 1:]], 1)


def _with_margins(waveform: Tensor, lengths: Tensor | None, settings: Settings) -> Tensor:
    """Samples in which frame t starts at ``t * hop_length``. Only the margins are gathered."""
    before, after, device = settings.left_padding, margin_after(settings), waveform.device
    length, signal = _own_samples(waveform, lengths), waveform
    if after > 0:
        positions = (length + torch.arange(after, device=device)).expand(waveform.shape[0], -1)
        signal = pad(waveform, (0, after)).scatter(1, positions, _padded(waveform, length, positions, settings.padding))
    if before <= 0:
        return signal[:, -before:] if before else signal
    return torch.cat([_padded(waveform, length, torch.arange(-before, 0, device=device), settings.padding), signal], 1)
