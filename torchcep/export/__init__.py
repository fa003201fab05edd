"""Taking a front-end to another runtime: a C library, a streaming step, checked ONNX files, and safe quantisation."""

from ..core.step import StreamingStep
from ..ops.runtime.products import fast_graphs
from .c_library import to_c
from .onnx_files import to_onnx
from .quantization import nodes_to_exclude, to_float16

__all__ = ["StreamingStep", "fast_graphs", "nodes_to_exclude", "to_c", "to_float16", "to_onnx"]
