"""Spares a process the building of the CasADi functions that an earlier one has compiled.

Building them all takes a second here, and so five on a TX2, at each start of each node.
"""

import json
import os
import platform
from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import Any, NamedTuple

import casadi

from agile_control.core.codegen.compiler import cache_directory, processor_flags
from agile_control.core.fingerprint import code_fingerprint, runs_the_files


class Compiled(NamedTuple):
    """A function's library, and the sizes of its inputs and outputs by name."""

    file: str  # in the cache
    inputs: dict[str, int]
    outputs: dict[str, int]


class Recipe:
    """Stands in for a function as the source of a `Kernel`, and builds it only to compile it."""

    def __init__(self, build: Callable[..., casadi.Function], *arguments: int | str) -> None:
        self._build, self._arguments = build, arguments

    def compiled(self, compile_: Callable[[casadi.Function], Compiled]) -> Compiled:
        """What `compile_` gave for it under this very code, or else what it gives now."""
        name = ".".join(map(str, [self._build.__module__, self._build.__name__, *self._arguments]))
        note = cache_directory() / f"{name}.json"
        with suppress(OSError, ValueError):
            identity, *known = json.loads(note.read_bytes())
            if identity == _identity() and (note.parent / known[0]).stat().st_size:
                return Compiled(*known)
        made, draft = compile_(self._build(*self._arguments)), note.with_suffix(f".{os.getpid()}")
        with suppress(OSError):  # a cache may be read-only
            runs_the_files.cache_clear()  # a file may have been edited since it was last asked
            if identity := _identity():
                draft.write_text(json.dumps([identity, *made]))
                draft.replace(note)
        return made


def recipe(build: Callable[..., casadi.Function]) -> Callable[..., Any]:
    """As `functools.cache`, for a kernel's source that hangs on nothing but the package's code."""
    return cache(wraps(build)(lambda *arguments: Recipe(build, *arguments)))


def _identity() -> str:
    """Empty in a user's program, which may have changed any constant."""
    if not runs_the_files():
        return ""
    return f"{code_fingerprint()} {platform.machine()} {processor_flags()}"
