"""Other tools' names, arguments and numbers, on our stages. None of those tools is imported."""

from . import htk, kaldi, librosa, torchaudio, whisper
from .torchaudio import replace_torchaudio

__all__ = ["htk", "kaldi", "librosa", "replace_torchaudio", "torchaudio", "whisper"]
