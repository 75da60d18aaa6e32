"""The compiler, its cache, and how the kernel will treat the flight's processes."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stderr, suppress
from io import StringIO
from pathlib import Path

from agile_control.cli.preflight import Finding, judge
from agile_control.config.schema import Config
from agile_control.core.codegen import cache_directory, find_compiler
from agile_control.core.codegen.compiler import compile_library
from agile_control.errors import SetupError

CPUS = Path("/sys/devices/system/cpu")
_SUGGESTED_PRIORITY = 80
_ASK_THE_KERNEL = """
import json, sys
from agile_control.nodes.launching.scheduling import lock_memory, schedule_thread
priority, cores = json.loads(sys.argv[1])
print(json.dumps([schedule_thread(priority, ()), schedule_thread(0, cores), lock_memory()]))
"""


def check_computer(config: Config) -> Iterator[Finding]:
    """Everything that needs neither the board nor the mocap."""
    yield check_compiler()
    yield check_cache()
    yield check_governor(CPUS)
    yield from check_real_time(config)


def check_compiler() -> Finding:
    """Really compile something, since a compiler without its headers is common."""

    def write(folder: Path) -> list[Path]:
        source = folder / "probe.c"
        source.write_text("#include <math.h>\ndouble probe(double x) { return sin(x); }\n")
        return [source]

    try:
        with tempfile.TemporaryDirectory() as folder, redirect_stderr(StringIO()):
            compile_library("probe", Path(folder), write, ())
    except SetupError as error:
        return Finding("compiler", "fail", "cannot build a shared library", str(error))
    return Finding("compiler", "ok", f"{' '.join(find_compiler())} builds a shared library")


def check_cache() -> Finding:
    """A cache that cannot be written serves only the solvers that it already holds."""
    folder, count = cache_directory(), 0
    try:
        count = len(list(folder.glob("*.so")))
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        detail = f"cannot write to {folder}: {error.strerror}"
        fix = "set AGILE_CONTROL_CACHE to a folder that you can write"
        return Finding("cache", "warn" if count else "fail", detail, fix)
    return Finding("cache", "ok", f"{count} compiled libraries in {folder}")


def check_governor(cpus: Path) -> Finding:
    """A core that slows down between samples is slow when the next one comes."""
    governors, is_scaling = set(), False
    for policy in cpus.glob("cpufreq/policy*"):
        with suppress(OSError):  # its cores are offline
            files = (policy / f"scaling_{name}" for name in ("governor", "min_freq", "max_freq"))
            governor, lowest, highest = (file.read_text().strip() for file in files)
            governors.add(governor)
            # jetson_clocks leaves the governor alone, and raises its lowest frequency instead.
            is_scaling |= governor != "performance" and lowest != highest
    detail = ", ".join(sorted(governors)) or "this kernel does not scale the frequency"
    fix = "on a Jetson, `sudo nvpmodel -m 0 && sudo jetson_clocks`; elsewhere"
    fix += " `sudo cpupower frequency-set -g performance`"
    return judge("CPU governor", detail, (is_scaling, "fail", fix))


def check_real_time(config: Config) -> Iterator[Finding]:
    """Ask for what the nodes would. A refusal fails only where the configuration wants it."""
    settings = config.realtime
    priority = settings.priority or _SUGGESTED_PRIORITY
    cores = sorted({*settings.cores, *settings.controller_cores})
    # In a child, so that this process keeps its own priority and cores.
    child = [sys.executable, "-c", _ASK_THE_KERNEL, json.dumps([priority, cores])]
    answers = json.loads(subprocess.check_output(child, timeout=120))
    questions = (
        ("real time", f"priority {priority}", settings.priority),
        ("pinning", f"cores {cores}" if cores else "", cores),
        ("locked memory", "locking", settings.lock_memory),
    )
    for (name, asked, wanted), refusals in zip(questions, answers, strict=True):
        if refusals:
            yield Finding(name, "fail" if wanted else "warn", f"{asked}: refused", refusals[0])
        elif asked:
            unused = "" if wanted else ", but not asked for under `realtime`"
            yield Finding(name, "ok", f"{asked}: allowed{unused}")
