"""A user's noises and impulse responses: read, checked, and analysed once into spectra that any bank can weigh."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..io.finding import find_audio
from ..ops.reference import fused
from ..ops.reference.degradation.band_response import Spectrum, emphasis_at, raised
from ..ops.reference.framing import shape_frames
from ..ops.reference.sequences import local_mean
from ..ops.runtime.products import product
from ..ops.settings import NONE, ZEROS, Settings, as_floats

Sources = str | os.PathLike[str] | Sequence[str | os.PathLike[str] | Tensor | np.ndarray] | None

# Of full scale: less than the last bit of 24.
_SILENT_PEAK = 1e-7
# A stretch of noise never starts at a frame with less than this share of its recording's mean power.
_AUDIBLE_SHARE = 1e-4
# The direct sound is the first to reach this share of the peak. A response ends where this share of its energy is left.
_DIRECT_SHARE, _NEGLIGIBLE_SHARE, _LONGEST_RESPONSE_SECONDS = 0.1, 1e-6, 2.0
_FRAMES_AT_ONCE = 4096


class Recordings:
    """Files; or mono tensors, which are taken to be at the front-end's rate.

    Of a file it takes the first channel, since the mean of two microphones has a comb filter's spectrum.
    """

    def __init__(self, option: str, sources: Any) -> None:
        listed = [sources] if isinstance(sources, str | os.PathLike) else sources
        if not isinstance(listed, list | tuple):
            raise TypeError(
                f"{option} must be a folder, or a list of files or of tensors, not {type(sources).__name__}."
            )
        self._option, self._sources = option, list[Path | Tensor]()
        for source in listed:
            if isinstance(source, str | os.PathLike):
                path = Path(source).expanduser()
                self._sources += find_audio(path) if path.is_dir() else [path]
            elif isinstance(source, Tensor | np.ndarray):
                self._sources.append(as_floats(torch.as_tensor(source, device="cpu")).detach().float().squeeze())
            else:
                raise TypeError(f"{option} must list files or tensors, not {type(source).__name__}.")
        if not self._sources:
            raise ValueError(f"{option}={sources!r} holds no audio.")
        faults = []
        for place in range(len(self._sources)):
            try:
                self._read(place, None)
            except ValueError as error:
                faults.append(str(error))
        if faults:
            raise ValueError(
                f"{option}: " + " ".join(faults[:10]) + f" And {len(faults) - 10} more." * (len(faults) > 10)
            )

    def _read(self, place: int, sample_rate: int | None) -> Tensor:
        source = self._sources[place]
        if isinstance(source, Path):
            # Decoders are slow to import, and tensors need none.
            from ..io.audio import Excerpt, read_audio, read_rate

            samples = read_audio(Excerpt(source, channel=0), sample_rate or read_rate(source)[0])
            name, audio = str(source), torch.from_numpy(samples)
        else:
            name, audio = f"{self._option}[{place}]", torch.atleast_1d(source)
        if audio.ndim != 1 or not audio.isfinite().all():
            raise ValueError(f"{name} must be one channel of finite samples; its shape is {tuple(audio.shape)}.")
        # A noise loses its mean, so a constant is silence too. A response may be a single impulse.
        centered = audio - audio[:1] if self._option == "noises" else audio
        if not len(audio) or centered.abs().max() < _SILENT_PEAK:
            raise ValueError(f"{name} is silent. Leave it out.")
        return audio / audio.abs().max()

    def files(self) -> list[Path]:
        return [source for source in self._sources if isinstance(source, Path)]

    def at(self, sample_rate: int) -> Iterator[Tensor]:
        """One at a time, since all together may be hours."""
        return (self._read(place, sample_rate) for place in range(len(self._sources)))


def _bytes(values: Tensor) -> bytes:
    return values.contiguous().view(torch.uint8).numpy().tobytes()


def _picked(uniform: Tensor, count: Tensor | int) -> Tensor:
    return (uniform * count).long() % count


class Noises(NamedTuple):
    """The frames of all the recordings in a row."""

    # (frames, bins), as the front-end's filters would get them. Eight bits are 0.02 dB, and halve the memory.
    spectra: Tensor
    # (frames,): the mean over all bins without pre-emphasis, which is what a signal-to-noise ratio counts.
    powers: Tensor
    # The frames at which a stretch may start.
    audible: Tensor
    # (recordings, 4): each one's first frame and its count; and the same within `audible`.
    ranges: Tensor

    @classmethod
    def of(cls, recordings: Iterable[Tensor], spectrum: Spectrum, window: Tensor) -> "Noises":
        size, window = len(window), window / window.norm()
        settings = Settings(
            win_length=size,
            hop_length=spectrum.hop_length,
            n_fft=spectrum.n_fft,
            left_padding=0,
            count_offset=spectrum.hop_length - size,
            padding=ZEROS,
            remove_dc=False,
            compression=NONE,
            preemphasis=spectrum.preemphasis,
            power=spectrum.power,
            floor=0.0,
        )
        # Buffers that grow in place. Joining a list of tensors would leave three times the memory in use.
        spectra, powers, audible = bytearray(), bytearray(), bytearray()
        ranges, first, first_audible = [], 0, 0
        for audio in recordings:
            looped, own = (audio - audio.mean()).repeat(-(-size // len(audio))), []
            for frames in looped.unfold(0, size, spectrum.hop_length).split(_FRAMES_AT_ONCE):
                spectra += _bytes(fused.power_spectrum(shape_frames(frames, window, settings), settings).bfloat16())
                own.append((frames * window).square().sum(1))
            power = torch.cat(own)
            starts = first + (power >= _AUDIBLE_SHARE * power.mean()).nonzero()[:, 0]
            powers += _bytes(power)
            audible += _bytes(starts)
            ranges.append((first, len(power), first_audible, len(starts)))
            first, first_audible = first + len(power), first_audible + len(starts)
        return cls(
            torch.frombuffer(spectra, dtype=torch.bfloat16).view(first, -1),
            torch.frombuffer(powers, dtype=torch.float32),
            torch.frombuffer(audible, dtype=torch.int64),
            torch.tensor(ranges),
        )

    def chosen(self, uniform: Tensor) -> Tensor:
        return _picked(uniform, len(self.ranges))

    def densities(
        self, chosen: Tensor, start: Tensor, like: Tensor, lengths: Tensor | None, weights: Tensor, spectrum: Spectrum
    ) -> Tensor:
        """``(batch, bands, frames)``: each item's stretch of noise, with a mean of 1 over the whole spectrum.

        `start` is uniform from 0 to 1. A recording that is too short repeats.
        """
        first, count, first_audible, n_audible = self.ranges[chosen].unbind(-1)
        offsets = self.audible[first_audible + _picked(start, n_audible)] - first
        frames = first + (offsets + torch.arange(like.shape[2], device=like.device)) % count
        weights = weights.clamp_min(0) * over_white(weights, spectrum)[:, None]
        energies = product(self.spectra[frames].to(weights.dtype), weights.mT).mT
        power = local_mean(self.powers[frames][:, None], lengths, None)
        return raised(energies, 2 / spectrum.power) / power.clamp_min(1e-20)


def over_white(weights: Tensor, spectrum: Spectrum) -> Tensor:
    """The inverse of each band's energy in a flat spectrum of 1; or 0 for an empty band."""
    bins = torch.arange(weights.shape[1], device=weights.device, dtype=weights.dtype)
    white = (weights.clamp_min(0) * emphasis_at(bins, spectrum) ** (spectrum.power / 2)).sum(1)
    return (white > 0) / torch.where(white > 0, white, 1)


class Responses(NamedTuple):
    # (responses, frames, bins): the gain in power of what arrives so many frames after the direct sound.
    spectra: Tensor

    @classmethod
    def of(cls, recordings: Iterable[Tensor], spectrum: Spectrum, sample_rate: int) -> "Responses":
        """Each is scaled to an energy of 1."""
        hop, longest, each_response = spectrum.hop_length, round(_LONGEST_RESPONSE_SECONDS * sample_rate), []
        # The squares of these windows add up to 1, and the first is centred on the direct sound.
        window, oversampling = torch.sin(torch.arange(2 * hop) * (math.pi / (2 * hop))), -(-2 * hop // spectrum.n_fft)
        for response in recordings:
            direct = int((response.abs() >= _DIRECT_SHARE).nonzero()[0])
            left = response.double().square().flip(0).cumsum(0).flip(0)
            end = min(int((left > _NEGLIGIBLE_SHARE * left[0]).sum()), direct + longest)
            padded = torch.nn.functional.pad(response[:end], (hop - direct, 2 * hop))
            frames = padded.unfold(0, 2 * hop, hop) * window
            frames[0, :hop] = padded[:hop]
            energies = torch.fft.rfft(frames / padded.norm(), oversampling * spectrum.n_fft).abs().square()
            each_response.append(energies[:, ::oversampling])
        return cls(pad_sequence(each_response, batch_first=True))

    def chosen(self, uniform: Tensor) -> Tensor:
        return _picked(uniform, len(self.spectra))

    def echoes(self, chosen: Tensor, weights: Tensor) -> Tensor:
        """``(batch, bands, frames)``: each item's response in each band."""
        totals = (weights := weights.clamp_min(0)).sum(1, keepdim=True)
        shares = weights / torch.where(totals > 0, totals, 1)
        return product(self.spectra[chosen[:, 0]].to(weights.dtype), shares.mT).mT
