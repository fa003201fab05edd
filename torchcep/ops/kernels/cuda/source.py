"""The text of the kernels for one configuration, and the shape of their blocks."""

import functools
from importlib import resources
from typing import NamedTuple

import torch

from ...settings import Settings

# For each FFT: the frames of a tile, and the size of its second pass, which is also the threads for each frame.
TILINGS = {256: (16, 16), 400: (16, 20), 512: (16, 16), 1024: (8, 32), 2048: (4, 32)}
# Backward needs nearly all the registers that a thread can have, which a larger block cannot give.
_MOST_BACKWARD_THREADS = 256
# The samples of the waveform's gradient that a block gathers.
GATHERED_SAMPLES = 2048
# In the order of job.cuh.
SAMPLE_TYPES = (torch.float32, torch.float16, torch.bfloat16)


class Build(NamedTuple):
    """Each field is a constant of the source, in capitals. A build that wants no gradient is the forward pass."""

    n_fft: int
    frames: int
    second_radix: int
    win_length: int
    bands: int
    features: int
    sample_type: int
    padding: int
    remove_dc: bool
    over_signal: bool
    power: int
    compression: int
    time_major: bool
    wants_waveform: bool = False
    wants_weights: bool = False
    wants_exponents: bool = False
    wants_matrix: bool = False

    @classmethod
    def of(cls, settings: Settings, bands: int, features: int, dtype: torch.dtype, *wanted: bool) -> "Build":
        """`features` is 0 where there is no matrix."""
        frames, second_radix = TILINGS[settings.n_fft]
        if any(wanted) and frames * second_radix > _MOST_BACKWARD_THREADS:
            frames //= 2
        return cls(
            *(settings.n_fft, frames, second_radix),
            *(settings.win_length, bands, features, SAMPLE_TYPES.index(dtype), settings.padding),
            *(settings.remove_dc, settings.signal_preemphasis),
            int(settings.power) if settings.power in (1, 2) else 0,
            settings.compression,
            # Backward reads the gradient by its strides, so one build serves both orders.
            settings.time_major and not any(wanted),
            *wanted,
        )

    @property
    def is_backward(self) -> bool:
        return self.wants_waveform or self.wants_weights or self.wants_exponents or self.wants_matrix

    @property
    def threads(self) -> int:
        return self.frames * self.second_radix

    @property
    def row_length(self) -> int:
        """The complex values of shared memory for each frame. fft.cuh gives the reason."""
        half, apart = self.n_fft // 2, 16 // self.frames
        needed = half + (1 if apart == 1 else half // self.second_radix)
        return needed + (apart - needed) % (2 * apart)

    @property
    def shared_bytes(self) -> int:
        """The size of the kernel's `Shared`, which the compiler checks. Each default front-end fits a T4's 64 KiB."""
        if not self.is_backward:
            return 4 * (self.frames * (2 * self.row_length + (self.bands if self.features else 1)) + self.threads)
        rows = self.bands + self.features + self.bands * (self.wants_matrix + self.wants_exponents)
        spans = -(-self.bands // 4) * 4
        return 4 * (self.frames * (2 * self.row_length + rows) + self.threads + spans)

    def source(self) -> str:
        sizes = {"row_length": self.row_length, "shared_bytes": self.shared_bytes, "gathered_samples": GATHERED_SAMPLES}
        constants = self._asdict() | sizes
        kernels = ("backward.cu", "overlap.cu") if self.is_backward else ("forward.cu",)
        definitions = "".join(f"#define {name.upper()} {int(value)}\n" for name, value in constants.items())
        return definitions + "".join(map(_text, ("job.cuh", "fft.cuh", "tile.cuh", *kernels)))


@functools.cache
def _text(name: str) -> str:
    return f'#line 1 "{name}"\n' + (resources.files(__package__) / name).read_text(encoding="utf-8")
