"""Loads the C++ extension."""

import os
from typing import Any

from ...._checks import choice

kernel: Any
try:
    from . import _kernel  # type: ignore[attr-defined]

    kernel, missing = _kernel, None
except ImportError as error:
    kernel = None
    # On Windows pip fetches the compiler itself, unless it is told to build without isolation.
    _compiler = "the package ziglang" if os.name == "nt" else "a C++17 compiler"
    missing = f"the C++ kernel was not built ({error}); install {_compiler}, then reinstall torchcep"

INSTRUCTION_SETS: tuple[str, ...] = kernel.instruction_sets() if kernel else ()


def select_instruction_set(name: str) -> None:
    kernel.select(INSTRUCTION_SETS.index(choice("TORCHCEP_ISA", name, INSTRUCTION_SETS)))


def instruction_set() -> str:
    return kernel.instruction_set()


if kernel and os.environ.get("TORCHCEP_ISA"):
    select_instruction_set(os.environ["TORCHCEP_ISA"])
