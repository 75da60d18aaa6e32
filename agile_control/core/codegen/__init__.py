"""From CasADi and C sources to cached shared libraries."""

from agile_control.core.codegen.compiler import build_library, cache_directory, find_compiler
from agile_control.core.codegen.kernel import Kernel, function, symbols
from agile_control.core.codegen.routine import Call, routine

__all__ = [
    "Call",
    "Kernel",
    "build_library",
    "cache_directory",
    "find_compiler",
    "function",
    "routine",
    "symbols",
]
