"""From pickles of version 2, which release 0.2 wrote, to version 3."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..compat import htk, kaldi
from ..core.analysis_stream import AnalysisStream
from ..core.base import BaseFrontEnd
from ..core.plan import Plan
from ..core.step import StreamingStep
from ..core.stream import Stream, Utterance
from ..frontends import AFE, Combined, FrontEnd
from ..frontends.afe import AFEAnalysisStream
from ..ops.kernels.cpu.stream import Analysis, NativeStream
from ..ops.reference import moments, suppression
from ..ops.reference.afe import building_blocks, decisions, pipeline, wiener
from ..ops.settings import Operands
from ..ops.specs import steps
from ..stages import Degrade, Deltas, Stack, Stage
from ..stages.base import run_stages
from ..stages.kinds import LastCall, TrainingStage
from ..stages.stacking import StackStream
from ..stages.temporal import TemporalFilter

# Constants of PNCC's two inner stages, which were tables though the kernels never read them.
_FORMER_TABLES = {"_MediumTimePower": ("taps",), "_WeighPower": ("asymmetric", "peak_hold")}


def upgrade(kind: type, state: dict[str, Any]) -> None:
    if issubclass(kind, Stream):
        _upgrade_stream(state)
    if issubclass(kind, StreamingStep):
        # It now holds more frames for a stage of the user's.
        fresh = vars(StreamingStep(state["_modules"]["frontend"], state["frames"]))
        state.update({name: fresh[name] for name in ("_memory_size", "_last_position")})
    if issubclass(kind, BaseFrontEnd):
        _upgrade_frontend(kind, state)
    if issubclass(kind, Stage):
        _upgrade_stage(kind, state)


def _upgrade_frontend(kind: type, state: dict[str, Any]) -> None:
    energy_after = state.pop("_extra_channels_after")
    if issubclass(kind, (kaldi.Fbank, kaldi.MFCC, htk.HCopy)):
        state["_energy_after"] = energy_after
    if issubclass(kind, Combined | AFE):
        args, kwargs = state["_call"]
        state["_parts"] = tuple(each for each in (*args, *kwargs.values()) if isinstance(each, FrontEnd))


def _upgrade_stage(kind: type, state: dict[str, Any]) -> None:
    state.pop("_zeroes_padding", None)
    if issubclass(kind, TrainingStage):
        state.update({"generator": None, "tie_channels": False, "_last_call": LastCall()} | state)
    if issubclass(kind, Degrade):
        state.update(recorded=1.0, _noises=None, _responses=None, _analyzed={})
        state["_originals"] = {**state["_originals"], "_strength": np.ones(1)}
        state["_strength"] = state["_table_marker"].new_ones(1)
    if "_sighting" in state:
        state["_fit_check"] = state.pop("_sighting")
    for name in _FORMER_TABLES.get(kind.__name__, ()) if kind.__module__ == "torchcep.stages.pncc" else ():
        state.pop(name, None)
        state["_originals"] = {key: values for key, values in state["_originals"].items() if key != name}
    # These three left their factor out of `n_out`.
    if issubclass(kind, Stack):
        state["_step"], state["n_out"] = state.pop("_stacking"), state["n_out"] * state["frames"]
    if issubclass(kind, Deltas):
        state["n_out"] *= state["order"] + 1
    if issubclass(kind, TemporalFilter):
        state["n_out"] *= len(state["taps"] if "taps" in state else state["_parameters"]["taps"])


def _upgrade_stream(state: dict[str, Any]) -> None:
    """It calls nothing of the front-end, which may itself hold the stream, and so not be whole yet."""
    former, plan, stages, position = (state.pop(name) for name in ("_utterance", "_plan", "_stages", "_position"))
    state.pop("_reach", None)
    state["_utterance"], afe_pipeline = None, state.pop("_pipeline", None)
    if former is None:
        return
    source = former.native
    if source is None:
        frontend = state["_frontend"]
        source = (AFEAnalysisStream if isinstance(frontend, AFE) else AnalysisStream)(frontend, plan, former.held)
        vars(source).update(position=position, pipeline=afe_pipeline)
        if (tables := getattr(former.analyze, "_tables", None)) is not None:
            source.operands = Operands(former.held, None, *tables)
    state["_utterance"] = Utterance(former.like, former.like.shape[:-1], source, stages.links)


class _FormerNativeStream(NativeStream):
    """The order of its ring buffers is still today's."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = NativeStream  # type: ignore[assignment]
        operands, settings, tail = state["_operands"], state["_settings"], steps.Series(state["_tail"])
        n_in = operands.output_shape(settings)[1]
        kept = {name: state[name] for name in ("_batch", "_pushed", "_held", "_memory", "_version")}
        NativeStream.__setstate__(
            self,
            {
                **kept,
                "_analysis": Analysis(operands, settings, state["_reach"]),
                "_tail": tail,
                "_tables": _with_smoothing_tables(tail, n_in, state["_tables"]),
                "_n_in": n_in,
                "lookahead": state["_lookahead"],
                "stride": 1,
                "time_major": False,
            },
        )


def _with_smoothing_tables(tail: steps.Series, n_in: int, former: list[Tensor]) -> list[Tensor]:
    """`WeighPower` had no table."""
    shapes, remaining, tables = tail.needs(n_in).tables, iter(former), list[Tensor]()
    for step in steps.leaves(tail):
        if isinstance(step, steps.WeighPower):
            tables.append(torch.from_numpy(suppression.neighbor_means(shapes[len(tables)].shape[0])))
        elif not isinstance(step, steps.Channels):
            tables += [next(remaining) for _ in step.needs(1).tables]
    return tables


class _FormerStackStream(StackStream):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = StackStream  # type: ignore[assignment]
        state["_step"] = state.pop("_stacking")
        vars(self).update(state)


def _built_by(make: Callable[..., Any]) -> type:
    """Stands for a named tuple whose fields have changed. A pickle passes the former ones to ``__new__``."""
    return type("Former", (), {"__new__": lambda cls, *fields: make(*fields)})


def _stack_step(width: int, stride: int, before: int, zeros: bool, by_channel: bool) -> steps.Stack:
    return steps.Stack(before, width - 1 - before, stride, zeros, by_channel)


def _names_in(module: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(module).items() if not name.startswith("__")}


def unused(*arguments: Any) -> None:
    """Stands for a function that a pickle names, and whose holder the upgrade drops."""


# By the module that a pickle names, what stands for each name in it today.
FORMER_NAMES: dict[str, dict[str, Any]] = {
    "torchcep.core.folding": {"Plan": _built_by(lambda *fields: Plan(*fields[:4]))},
    "torchcep.ops.afe.decisions": _names_in(decisions),
    "torchcep.ops.afe.pipeline": _names_in(pipeline),
    "torchcep.ops.afe.steps": _names_in(building_blocks),
    "torchcep.ops.afe.wiener": _names_in(wiener),
    "torchcep.ops.cpu.native": {"forward_checked": unused},
    "torchcep.ops.cpu_operations.streaming": {"NativeStream": _FormerNativeStream},
    "torchcep.ops.dispatch": {"FusedWithFixedTables": SimpleNamespace},
    "torchcep.ops.layout": {"Stacking": _built_by(_stack_step)},
    "torchcep.ops.moments": {"Spread": moments.Spread},
    "torchcep.ops.steps": {
        **_names_in(steps),
        "MediumPower": _built_by(lambda reach, kind: steps.MediumPower()),
        "SlidingNormalize": _built_by(lambda spread, window, kind: steps.SlidingNormalize(spread, window, False)),
    },
    "torchcep.ops.suppression": _names_in(suppression),
    "torchcep.stages.base": {"run_in_turn": run_stages},
    "torchcep.stages.stacking": {"_StackStream": _FormerStackStream},
}
