"""Modules that were pickled as their attributes. Each is built again from the arguments that those record."""

from typing import Any

import numpy as np
import torch
from torch import nn

from ..compat import kaldi, torchaudio
from ..core.base import BaseFrontEnd
from ..frontends import PCEN, PNCC, FrontEnd
from ..modules.arguments import Call, parameters_of
from ..modules.base import Parts
from ..modules.casting import PLACEMENT
from ..modules.earlier_defaults import Release, defaults_of
from ..modules.pickling import changes_of, rebuilt, with_changes
from ..modules.registry import is_ours
from ..stages import Degrade, NormalizeEnergy, NormalizePower
from ..stages.filterbanks import EdgeFilterbank, Filterbank

_UP_TO_0_3: dict[type, dict[str, Any]] = {
    FrontEnd: {"floor": 1e-10},
    Degrade: {"preset": "harsh"},
    **{kind: {"start": "one"} for kind in (PCEN, NormalizeEnergy)},
    **{kind: {"scale": 1.0} for kind in (kaldi.Fbank, kaldi.MFCC)},
    **{kind: {"share_top_db": False} for kind in (torchaudio.MFCC, torchaudio.LFCC)},
}
_IN_0_1: dict[type, dict[str, Any]] = {
    PNCC: {"mean_power": "first_frame", "filterbank": "gammatone", "conventions": {"preemphasis_over": "frame"}},
    NormalizePower: {"mean": "first_frame"},
}
DEFAULTS: dict[Release, dict[type, dict[str, Any]]] = {"0.1": _UP_TO_0_3 | _IN_0_1, "0.3": _UP_TO_0_3}

# They would pass for attributes that the user added.
_FORMER_ATTRIBUTES = (
    "_pickle_version", "_masters", "_cast_to", "_n_fused", "_awaits_size", "_extra_channels_after", "_sighting",
    "_zeroes_padding", "_stacking", "_appends", "_high", "_passes", "is_fitted", "inplace", "_saves_their_tables",
    "_torchaudio_tables", "_nemo_tables",
)  # fmt: skip


def upgraded(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    release: Release = "0.1" if "_masters" in state else "0.3"
    if release == "0.1":
        _take_tables_from_buffers(kind, state)
    state = {name: value for name, value in state.items() if name not in _FORMER_ATTRIBUTES}
    state["_modules"] = {
        name: Parts(*child) if name in ("branches", "parts") and type(child) is nn.ModuleList else child
        for name, child in state["_modules"].items()
    }
    with defaults_of(release):
        module = rebuilt(kind, *_constructor(kind, state), state)
    return with_changes(module, changes_of(kind, state, vars(module)["_built"]))


def _constructor(kind: type, state: dict[str, Any]) -> tuple[type, Call]:
    """A user's constructor runs only where the state does not tell how it called ours."""
    (args, kwargs), base = state["_call"], next(filter(is_ours, kind.__mro__))
    if base is kind:
        return kind, (args, {name: value for name, value in kwargs.items() if name != "inplace"})
    if issubclass(kind, FrontEnd):
        # Its stages, the closing ones included, come with its submodules.
        bands = {"n_mels": state["_modules"]["filterbank"].n_bands, "deltas": 0, "normalize": None}
        return FrontEnd, ([], state["_options"] | bands)
    return (kind, (args, kwargs)) if parameters_of(base) else (base, ([], {}))


def _take_tables_from_buffers(kind: type, state: dict[str, Any]) -> None:
    """In release 0.1 tables were buffers, a cast was a flag, and a front-end kept the product of its matrices."""
    buffers, prefix = dict(state["_buffers"]), "_" * issubclass(kind, Filterbank)
    device = next((tensor.device for tensor in buffers.values() if tensor is not None), torch.device("cpu"))
    if issubclass(kind, BaseFrontEnd):
        buffers.pop("matrix", None)
        state["_n_channels"] = state["n_features"]
    if kind is EdgeFilterbank:
        shape, edges, sample_rate, n_fft, learn = state["_call"][0]
        bins = np.fft.rfftfreq(n_fft, 1 / sample_rate)
        state["_call"] = ["mel_triangle" if shape == "mel" else shape, edges, bins, learn], {}
    # A subclass may have made a table a parameter.
    originals: dict[str, np.ndarray] = {name: values for name, values in state["_masters"].items() if name in buffers}
    state |= {prefix + name: buffers.pop(name) for name in originals}
    state["_originals"] = {prefix + name: values for name, values in originals.items()}
    state["_buffers"] = buffers | {PLACEMENT: torch.empty(0, dtype=state["_cast_to"], device=device)}
    state["_non_persistent_buffers_set"] = (state["_non_persistent_buffers_set"] & buffers.keys()) | {PLACEMENT}
