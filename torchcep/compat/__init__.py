"""Other tools' names, arguments and numbers, on our stages. None of those tools is imported, but by `compat.lhotse`."""

from types import ModuleType

from . import hifigan, htk, kaldi, librosa, nemo, speechbrain, torchaudio, torchlibrosa, transformers, whisper
from ._layer import LayerOptions
from .torchaudio import replace_torchaudio

__all__ = [
    "LayerOptions", "hifigan", "htk", "kaldi", "librosa", "nemo", "replace_torchaudio", "speechbrain", "torchaudio",
    "torchlibrosa", "transformers", "whisper",
]  # fmt: skip


def __getattr__(name: str) -> ModuleType:
    """`compat.lhotse` subclasses lhotse's extractor, and so is imported only when it is asked for."""
    if name != "lhotse":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import torchcep.compat.lhotse as module

    return module
