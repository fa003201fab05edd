"""Streams that were pickled in the midst of an utterance go on from there."""

from typing import Any

import torch
from torch import Tensor

from ..core.analysis_stream import AnalysisStream
from ..core.step import StreamingStep
from ..core.stream import Stream, Utterance
from ..ops.kernels.cpu.stream import Analysis, NativeStream
from ..ops.reference import suppression
from ..ops.specs import steps
from ..stages.stacking import StackStream


def upgraded(kind: type, state: dict[str, Any]) -> dict[str, Any]:
    """Up to release 0.2. A stream's front-end is not called: it may itself hold the stream, and so not be whole."""
    if issubclass(kind, StreamingStep):
        return vars(StreamingStep(state["_modules"]["frontend"], state["frames"])) | {"training": state["training"]}
    former, utterance = state["_utterance"], None
    if former is not None:
        if (source := getattr(former, "native", None)) is None:
            source = AnalysisStream(state["_frontend"], former.held)
            source.position, source.states = state["_position"], {0: state.get("_pipeline")}
        utterance = Utterance(former.like, former.like.shape[:-1], source, state["_stages"].links)
    return {name: state.get(name) for name in ("_frontend", "_n_stages", "latency")} | {"_utterance": utterance}


class StreamOf01(Stream):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = Stream  # type: ignore[assignment]
        Stream.__setstate__(self, state | {"latency": Stream(state["_frontend"]).latency})


class AFEStreamOf03(AnalysisStream):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = AnalysisStream  # type: ignore[assignment]
        AnalysisStream.__setstate__(self, state | {"states": {0: state.get("pipeline")}})


class NativeStreamOf02(NativeStream):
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


class StackStreamOf02(StackStream):
    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__class__ = StackStream  # type: ignore[assignment]
        state["_step"] = state.pop("_stacking")
        vars(self).update(state)
