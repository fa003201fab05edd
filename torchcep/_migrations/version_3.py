"""From pickles of version 3, which release 0.3 wrote, to version 4."""

from typing import Any

from ..compat import kaldi, librosa, torchaudio
from ..frontends import PCEN, FrontEnd
from ..stages import Degrade, NormalizeEnergy

CORRECTED_DEFAULTS: dict[type, dict[str, Any]] = {
    FrontEnd: {"floor": 1e-10},
    Degrade: {"preset": "harsh"},
    **{kind: {"start": "one"} for kind in (PCEN, NormalizeEnergy)},
    **{kind: {"scale": 1.0} for kind in (kaldi.Fbank, kaldi.MFCC)},
    **{kind: {"share_top_db": False} for kind in (torchaudio.MFCC, torchaudio.LFCC, librosa.MFCC)},
}


def upgrade(kind: type, state: dict[str, Any]) -> None:
    for owner, defaults in CORRECTED_DEFAULTS.items():
        if kind.__init__ is owner.__init__:  # type: ignore[misc]
            args, kwargs = state["_call"]
            state["_call"] = args, {**defaults, **kwargs}
    if issubclass(kind, Degrade):
        state.setdefault("preset", "harsh")
    if issubclass(kind, NormalizeEnergy):
        state["start"] = "one"
    if issubclass(kind, (torchaudio.MFCC, torchaudio.LFCC, librosa.MFCC)):
        state["_shares_top_db"] = False
