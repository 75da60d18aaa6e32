"""Tells whether what was saved earlier came from this very code."""

import hashlib
import math
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import agile_control

_NUMERICAL_LIBRARIES = ("numpy", "scipy", "comma-deps-acados")
_GENERATED = ("msg", "srv", "action")  # the ROS bindings, which exist only where ROS does

_ours_since = -math.inf


@cache
def _sources(root: Path) -> list[Path]:
    found = (path for pattern in ("*.py", "*.c") for path in root.rglob(pattern))
    return sorted(path for path in found if path.parent.name not in _GENERATED)


@cache
def code_fingerprint() -> str:
    """Changes with any source file of this package, and with the libraries that do its maths."""
    import importlib.metadata  # slow, and `--help` needs none of it

    root, digest = Path(agile_control.__file__).parent, hashlib.sha256()
    for path in _sources(root):
        digest.update(path.relative_to(root).as_posix().encode() + b"\0" + path.read_bytes())
    for library in _NUMERICAL_LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            digest.update(importlib.metadata.version(library).encode())
    return digest.hexdigest()[:16]


def declare_process(is_ours: bool) -> None:
    """Say as a program starts that it runs our code alone, and later if it takes in a user's."""
    global _ours_since
    _ours_since = time.time() if is_ours else -math.inf
    runs_the_files.cache_clear()


@cache
def runs_the_files() -> bool:
    """Whether the code that runs is surely that on disk: not patched, and not edited meanwhile."""
    sources = _sources(Path(agile_control.__file__).parent) if _ours_since > 0 else []
    try:
        return bool(sources) and all(path.stat().st_ctime < _ours_since for path in sources)
    except OSError:
        return False
