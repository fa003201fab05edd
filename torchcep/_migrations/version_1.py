"""From pickles of version 1, which release 0.1 wrote, to version 2."""

from typing import Any

import numpy as np
import torch

from ..compat import htk
from ..core.base import BaseFrontEnd
from ..core.inspection import plan_of
from ..core.options import Analysis
from ..core.stream import Stream, Utterance
from ..frontends import PNCC
from ..modules.casting import PLACEMENT
from ..modules.tables import MARKER
from ..ops.runtime.torch_internals import with_static_shape
from ..stages import NormalizePower
from ..stages.filterbanks import Filterbank
from ..stages.fitted import FitCheck, FittedStage


class _FormerStream(Stream):
    """A model may hold a stream. One that was pickled in the midst of an utterance goes on from there."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = Stream  # type: ignore[assignment]
        frontend = state["_frontend"]
        if state["_utterance"] is not None:
            vars(state["_utterance"]).update(native=None, analyze=None)
        latency = Stream(frontend).latency
        Stream.__setstate__(self, {**state, "_n_stages": None, "_plan": plan_of(frontend), "latency": latency})


# By the module that a pickle names, what stands for each name in it today.
FORMER_NAMES: dict[str, dict[str, Any]] = {
    "torchcep.frontends.base": {"BaseFrontEnd": BaseFrontEnd},
    "torchcep.frontends.options": {"Analysis": Analysis},
    "torchcep.frontends.stream": {"Stream": _FormerStream, "_Utterance": Utterance},
    "torchcep.compat.htk": {"_NormaliseEnergy": htk.NormalizeLogEnergy},
}

CORRECTED_DEFAULTS: dict[type, dict[str, Any]] = {
    PNCC: {"mean_power": "first_frame", "filterbank": "gammatone", "conventions": {"preemphasis_over": "frame"}},
    NormalizePower: {"mean": "first_frame"},
}


def upgrade(kind: type, state: dict[str, Any]) -> None:
    """Tables were buffers, a cast and `is_fitted` were flags, and a front-end kept the product of its matrices."""
    originals, buffers = dict(state.pop("_masters")), dict(state["_buffers"])
    device = next((tensor.device for tensor in buffers.values() if tensor is not None), torch.device("cpu"))
    # A subclass may have made a table a parameter.
    tables = {name: with_static_shape(buffers.pop(name)) for name in originals if name in buffers}
    if issubclass(kind, BaseFrontEnd):
        tables.pop("matrix", None)
        buffers.pop("matrix", None)
        n_fused = state.pop("_n_fused")
        state["_extra_channels_after"] = n_fused if state.get("_energy") else None
        state["_n_channels"], state["_output_dtype"] = state["n_features"], None
        state["degrade"] = None
    for owner, defaults in CORRECTED_DEFAULTS.items():
        if kind.__init__ is owner.__init__:  # type: ignore[misc]
            args, kwargs = state["_call"]
            state["_call"] = args, {**defaults, **kwargs}
    if issubclass(kind, NormalizePower):
        state["mean"] = "first_frame"
    if "_torchaudio_tables" in state:
        _, arguments = state["_call"]
        state["_filled"] = arguments.get("melkwargs") or arguments.get("speckwargs") or arguments
    if issubclass(kind, Filterbank):
        if state.get("shape") == "mel":
            state["shape"] = "mel_triangle"
        unused = ("weights", "spans") if state["_parameters"].get("offset") is not None else ()
        tables = {f"_{name}": table for name, table in tables.items() if name not in unused}
        originals = {f"_{name}": values for name, values in originals.items()}
    if issubclass(kind, FittedStage):
        del state["is_fitted"]
        state["_sighting"] = FitCheck(buffers["frames_seen"])
    if "_awaits_size" in state:
        state["_sized_by_state"] = state.pop("_awaits_size")
    buffers[PLACEMENT] = torch.empty(0, dtype=state.pop("_cast_to"), device=device)
    state.update(
        tables,
        **{MARKER: torch.empty(0, dtype=torch.float32, device=device)},
        _originals={**{name: originals[name] for name in tables}, MARKER: np.zeros(0)},
        _buffers=buffers,
        _non_persistent_buffers_set=(state["_non_persistent_buffers_set"] & buffers.keys()) | {PLACEMENT},
        _is_built=True,
    )
