"""By the module that an old pickle names, what stands for each name in it today."""

from collections.abc import Callable
from typing import Any

from ..compat import htk
from ..core.base import BaseFrontEnd
from ..core.stream import Stream, Utterance
from ..ops.reference import moments, suppression
from ..ops.reference.afe import building_blocks, decisions, pipeline, wiener
from ..ops.specs import steps
from ..stages.scheduler import run_stages
from .streams import AFEStreamOf03, NativeStreamOf02, StackStreamOf02, StreamOf01


class Unused:
    """Stands for a class or a function that only an attribute names which the upgrade drops."""

    def __init__(self, *arguments: Any) -> None:
        pass


def _built_by(make: Callable[..., Any]) -> type:
    """Stands for a named tuple whose fields have changed. A pickle passes the former ones to ``__new__``."""
    return type("Former", (), {"__new__": lambda cls, *fields: make(*fields)})


def _stack_step(width: int, stride: int, before: int, zeros: bool, by_channel: bool) -> steps.Stack:
    return steps.Stack(before, width - 1 - before, stride, zeros, by_channel)


def _names_in(module: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(module).items() if not name.startswith("__")}


FORMER_NAMES: dict[str, dict[str, Any]] = {
    # Release 0.1
    "torchcep.compat.htk": {"_NormaliseEnergy": htk.NormalizeLogEnergy},
    "torchcep.frontends.base": {"BaseFrontEnd": BaseFrontEnd},
    "torchcep.frontends.options": {"Analysis": Unused},
    "torchcep.frontends.stream": {"Stream": StreamOf01, "_Utterance": Utterance},
    # Release 0.2
    "torchcep.core.folding": {"Plan": Unused},
    "torchcep.ops.afe.decisions": _names_in(decisions),
    "torchcep.ops.afe.pipeline": _names_in(pipeline),
    "torchcep.ops.afe.steps": _names_in(building_blocks),
    "torchcep.ops.afe.wiener": _names_in(wiener),
    "torchcep.ops.cpu.native": {"forward_checked": Unused},
    "torchcep.ops.cpu_operations.streaming": {"NativeStream": NativeStreamOf02},
    "torchcep.ops.dispatch": {"FusedWithFixedTables": Unused, "fused": Unused},
    "torchcep.ops.layout": {"Stacking": _built_by(_stack_step)},
    "torchcep.ops.moments": {"Spread": moments.Spread},
    "torchcep.ops.steps": {
        **_names_in(steps),
        "MediumPower": _built_by(lambda reach, kind: steps.MediumPower()),
        "SlidingNormalize": _built_by(lambda spread, window, kind: steps.SlidingNormalize(spread, window, False)),
    },
    "torchcep.ops.suppression": _names_in(suppression),
    "torchcep.stages.base": {"run_in_turn": run_stages},
    "torchcep.stages.fitted": {"Sighting": Unused},
    "torchcep.stages.stacking": {"_StackStream": StackStreamOf02},
    # Release 0.3
    "torchcep.frontends.afe": {"_AFEStream": Stream, "AFEAnalysisStream": AFEStreamOf03},
}
