"""Audio files as tensors."""

import os

import torch
from torch import Tensor

from ._checks import checked_rate, flag, number, whole_number
from ._docstrings import documented
from ._files.paths import StrPath


@documented
def read_audio(
    path: StrPath,
    sample_rate: int | None = None,
    *,
    start: float = 0.0,
    end: float | None = None,
    channel: int | None = None,
    mono: bool = True,
) -> tuple[Tensor, int]:
    """Reads a file as the commands do: WAV, FLAC, MP3, Ogg, M4A, the sound of a film, and more.

    Args:
        path: The file.
        sample_rate: The rate to resample to, in Hz, by soxr; or None for the file's own.
        start: In seconds. A segment holds exactly the samples that decoding the whole file gives.
        end: In seconds, or None for the file's end.
        channel: The one to take, counted from 0; or None for the mean of all.
        mono: False gives every channel, as ``torchaudio.load`` does.

    Returns:
        The float32 samples, ``(samples,)`` or without `mono` ``(channels, samples)``; and their rate.

    Raises:
        ValueError: With the file's name and the cause, if it is missing, damaged or cut short, if it does not hold the
            segment, or if its channels cancel in their mean.
    """
    # The layers alone need no audio library.
    from .io.audio import Excerpt, read_channels

    if end is not None:
        number("end", end, number("start", start), above=True)
    if channel is not None and not mono:
        raise ValueError(f"channel={channel} picks one channel, and mono=False asks for all.")
    excerpt = Excerpt(
        os.fspath(path),
        number("start", start),
        end,
        channel if channel is None else whole_number("channel", channel, 0),
    )
    samples, rate = read_channels(
        excerpt, None if sample_rate is None else checked_rate(sample_rate), flag("mono", mono)
    )
    return torch.from_numpy(samples[0] if mono else samples), rate
