"""How long a user waits, with a warm cache."""

import subprocess
import sys
import tempfile
from time import perf_counter

from benchmarks.results import Figure, Row

RUNS = 10
PROGRAM = [sys.executable, "-m", "agile_control"]


def run() -> list[Row]:
    def waits(what: str, measure, *arguments: str) -> Figure:
        measure(*arguments)
        return Figure.of(what, "s", [measure(*arguments) for _ in range(RUNS)])

    return [
        Row(waits("Python alone", _to_exit, sys.executable, "-c", "pass")),
        Row(waits("`--help`", _to_exit, *PROGRAM, "--help"), at_most=0.3),
        Row(waits("`sim --help`", _to_exit, *PROGRAM, "sim", "--help"), at_most=0.3),
        Row(waits("`sim` with NMPC, to take-off", _to_takeoff, "nmpc"), at_most=1.5),
        Row(waits("`sim` with DFBC, to take-off", _to_takeoff, "dfbc"), at_most=1.5),
    ]


def _to_exit(*command: str) -> float:
    began = perf_counter()
    # With a pipe the end is seen at once; a bare wait with a time limit polls.
    subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=60)
    return perf_counter() - began


def _to_takeoff(controller: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        command = ["timeout", "1800", *PROGRAM, "sim", "--controller", controller, "--out", folder]
        began = perf_counter()
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                if any("takeoff" in line for line in process.stderr):
                    return perf_counter() - began
            finally:
                process.terminate()
    raise RuntimeError(f"sim with {controller} never took off")
