"""A front-end as the bytes of ``frontend.tcep``, whose format docs/c-library.md gives. The C library reads it."""

import struct
import zlib
from collections.abc import Iterable, Mapping

from torch import Tensor

from ..core.base import BaseFrontEnd
from ..core.inspection import fused_calls_of, plan_of, scales_int16
from ..core.resampling import Resample
from ..core.stream import lookahead_of
from ..frontends import AFE
from ..modules.base import is_customized
from ..modules.registry import name_of
from ..ops.dispatch.backends import NATIVE, why_unsupported
from ..ops.kernels.cpu.graph import Graph, Node
from ..ops.settings import Operands, Settings
from ..ops.specs.fused import Fused
from ..stages.base import Stage
from ..stages.fitted import FittedStage
from ..stages.scheduler import leading_tail, step_of, supported_step

_MARK, _VERSION = b"TCEP", 1
_CANNOT_STREAM = -1
_USE_ONNX = "Export it to ONNX instead."


def encode(frontend: BaseFrontEnd) -> bytes:
    """For a float32 front-end on the CPU, in eval mode. Raises ValueError if the C++ cannot run all of it."""
    if isinstance(frontend, AFE):
        raise ValueError("The C library does not have the AFE. ETSI publishes a C program for it.")
    for module in frontend.modules():
        if isinstance(module, Stage | Resample | BaseFrontEnd) and is_customized(module):
            raise ValueError(f"{name_of(type(module))} has a hook or a forward of its own, which C cannot run.")
    calls, (tail, tables, _, rest) = fused_calls_of(frontend), leading_tail(plan_of(frontend).tail, NATIVE)
    if rest:
        raise _refusal(rest[0])
    n_in = sum(operands.output_shape(settings)[1] for operands, settings in calls)
    # Only a tail can join the channels of several fused operations.
    nodes = Graph(tail, n_in, normalizes_in_result=False).nodes if tail.parts or len(calls) > 1 else []
    head = {"sample_rate": frontend.sample_rate, "lookahead": _lookahead_of(frontend)}
    head |= {} if scales_int16(frontend) else {"unscaled_int16": 1}
    head |= {} if frontend.resampler is None else {"input_rate": frontend.input_rate}
    contents = b"".join(
        [
            _MARK,
            _numbers(_VERSION),
            _settings(head),
            _listed(_fused_operation(*call) for call in calls),
            _listed(map(_floats, tables)),
            _listed(map(_node, nodes)),
        ]
    )
    return contents + _numbers(zlib.crc32(contents))


def _refusal(stage: Stage) -> ValueError:
    """Names the innermost stage that is to blame."""
    inner = (each for each in stage.modules() if isinstance(each, Stage))
    culprit = [each for each in inner if supported_step(each, NATIVE, []) is None][-1]
    if isinstance(culprit, FittedStage) and not culprit.is_fitted:
        return ValueError(f"{name_of(type(culprit))} has no statistics yet. Call .fit() on the front-end first.")
    step = step_of(culprit, [])
    cause = "it is written in PyTorch alone" if step is None else why_unsupported(NATIVE, step)
    return ValueError(f"The C library cannot run the stage {name_of(type(culprit))}: {cause}. {_USE_ONNX}")


def _lookahead_of(frontend: BaseFrontEnd) -> int:
    try:
        frontend.stream()
    except ValueError:
        return _CANNOT_STREAM
    return lookahead_of(plan_of(frontend).tail)


def _fused_operation(operands: Operands, settings: Settings) -> bytes:
    if cause := why_unsupported(NATIVE, Fused.of(operands, settings)):
        raise ValueError(f"The C library cannot run this front-end: {cause}. {_USE_ONNX}")
    if operands.weights is None:
        filters = [_numbers(place) + _floats(operands.window.new_ones(1)) for place in range(settings.n_bins)]
    else:
        spans = zip(operands.weights, operands.spans.clamp(0, settings.n_bins).tolist(), strict=True)
        filters = [_numbers(first) + _floats(weights[first:stop]) for weights, (first, stop) in spans]
    named = {name: value for name, value in settings._asdict().items() if name != "time_major"}
    # Only what needs a library of 0.4 has this setting.
    named = {name: value for name, value in named.items() if value or name != "mirrors_first_sample"}
    tables = _floats(operands.window), _listed(filters), _floats(operands.exponents), _floats(operands.matrix)
    return _settings(named) + b"".join(tables)


def _node(node: Node) -> bytes:
    sources = _listed(_numbers(*source) for source in node.sources)
    return _name(node.kind) + _numbers(node.width) + sources + _settings(dict(node.settings))


def _numbers(*values: int) -> bytes:
    return struct.pack(f"<{len(values)}I", *values)


def _listed(members: Iterable[bytes]) -> bytes:
    members = list(members)
    return _numbers(len(members)) + b"".join(members)


def _name(text: str) -> bytes:
    return _numbers(len(text)) + text.encode("ascii")


def _floats(table: Tensor | None) -> bytes:
    if table is None:
        return _numbers(0)
    return _numbers(table.numel()) + table.detach().numpy().astype("<f4").tobytes()


def _settings(values: Mapping[str, float]) -> bytes:
    return _listed(_name(name) + struct.pack("<d", value) for name, value in values.items())
