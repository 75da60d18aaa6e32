"""From CasADi to cached shared libraries."""

from agile_control.core.codegen.compiler import build_library, cache_directory, find_compiler
from agile_control.core.codegen.kernel import Kernel, function, symbols
from agile_control.core.codegen.recipe import recipe

__all__ = [
    "Kernel",
    "build_library",
    "cache_directory",
    "find_compiler",
    "function",
    "recipe",
    "symbols",
]
