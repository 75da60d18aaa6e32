"""Compile C once, and share the result between runs and processes."""

import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

from agile_control.errors import SetupError

# No fused multiply-add, so that x86 and ARM round alike and a bag replays on either.
# Without interposition, CasADi's small helpers are inlined.
FLAGS = ("-O2", "-fPIC", "-fno-math-errno", "-ffp-contract=off", "-fno-semantic-interposition")
TIME_LIMIT = 1800  # s for one library; a Cortex-A57 takes minutes over the NMPC's derivatives

Writer = Callable[[Path], Sequence[Path]]


def cache_directory() -> Path:
    """Where compiled libraries are kept: `AGILE_CONTROL_CACHE`, or the user's cache folder."""
    if chosen := os.environ.get("AGILE_CONTROL_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "agile_control"


@cache
def processor_flags() -> tuple[str, ...]:
    """What makes straight-line maths shorter on this processor, with the same rounding."""
    try:
        has_avx2 = platform.machine() == "x86_64" and "avx2" in Path("/proc/cpuinfo").read_text()
    except OSError:
        has_avx2 = False
    return ("-mavx2",) if has_avx2 else ()


def find_compiler() -> list[str]:
    """The C compiler's command: `CC`, or the first usual one on the path."""
    chosen = os.environ.get("CC")
    for command in [shlex.split(chosen)] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if shutil.which(command[0]):
            return command
    missing = f"CC names {chosen!r}, which was not found" if chosen else "none was found"
    raise SetupError(
        f"a C compiler is needed to build the controllers, and {missing}. Install gcc"
        " (Debian and Ubuntu: sudo apt install build-essential), or set CC to a compiler."
    )


def build_library(name: str, identity: str, write: Writer, flags: Sequence[str] = ()) -> Path:
    """The shared library for some C code, compiled unless the cache holds it.

    `identity` must change whenever the code would. `write` puts the sources in a folder and
    returns the files to compile; it runs only on a cache miss.
    """
    recipe = "\0".join([identity, platform.machine(), *FLAGS, *flags])
    digest = hashlib.sha256(recipe.encode()).hexdigest()[:16]
    library = cache_directory() / f"{name}-{digest}.so"
    if _is_built(library):
        return library

    from filelock import FileLock

    try:
        library.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(library.with_suffix(".lock")):
            if not _is_built(library):
                with tempfile.TemporaryDirectory(dir=library.parent) as folder:
                    # The rename is atomic: nobody ever loads half a library.
                    compile_library(name, Path(folder), write, flags).replace(library)
    except OSError as error:
        raise SetupError(
            f"cannot build {name} in {library.parent}: {error}."
            " Set AGILE_CONTROL_CACHE to a folder that you can write."
        ) from error
    return library


def _is_built(library: Path) -> bool:
    return library.exists() and library.stat().st_size > 0


def compile_library(name: str, folder: Path, write: Writer, flags: Sequence[str]) -> Path:
    """Compile and link in `folder`, showing progress on standard error."""
    command, library = [*find_compiler(), *FLAGS], folder / f"{name}.so"
    print(f"Compiling {name} (once) ", end="", file=sys.stderr, flush=True)
    sources = map(str, write(folder))
    # Bound locally, or a function that shares a name with one of libc's would call that instead.
    _run([*command, "-shared", "-Wl,-Bsymbolic", *sources, *flags, "-lm", "-o", str(library)])
    with library.open("rb") as file:
        os.fsync(file.fileno())  # a vehicle's computer is switched off by its battery
    print(" done", file=sys.stderr, flush=True)
    return library


def _run(command: list[str]) -> None:
    """Run the compiler, printing a dot each second."""
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ) as process:
        try:
            for _ in range(TIME_LIMIT):
                try:
                    output, _ = process.communicate(timeout=1)
                    break
                except subprocess.TimeoutExpired:
                    print(".", end="", file=sys.stderr, flush=True)
            else:
                raise SetupError(f"the C compiler did not finish within {TIME_LIMIT} s")
        finally:
            process.kill()
    if process.returncode:
        raise SetupError(
            "the C compiler failed. If it names a missing header, install build-essential.\n"
            f"{shlex.join(command)}\n{output[-2000:]}"
        )
