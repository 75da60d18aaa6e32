"""The memory and the time that `analyze`, `replay` and `identify` take for a long bag."""

import os
import subprocess
import tempfile
from pathlib import Path

from benchmarks.results import Figure, Row
from benchmarks.startup import PROGRAM

SHORT, LONG = 2, 20  # minutes
LAP = 50  # s, of track:identify
MOST_MEMORY = 0.7  # GB


def run() -> list[Row]:
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        bags = [_flown(minutes, Path(scratch)) for minutes in (SHORT, LONG)]
        for name in ("analyze", "replay", "identify"):
            (short, _), (long, memory) = (_cost(name, bag, "--out", bag / name) for bag in bags)
            seconds = Figure(f"`{name}`, CPU time for {LONG} minutes", "s", long)
            rows += [
                Row(Figure(f"`{name}`, peak memory", "GB", memory), at_most=MOST_MEMORY),
                Row(seconds, Figure(f"{SHORT} minutes", "s", short), at_most=LONG / SHORT),
            ]
    return rows


def _flown(minutes: int, folder: Path) -> Path:
    flight = ["track:identify", "--laps", -(-60 * minutes // LAP), "--duration", 60 * minutes]
    world = ["--world", "lab", "--set", "simulation.battery.hover_time=3600"]
    _cost("sim", *flight, *world, "--controller", "dfbc", "--out", folder / str(minutes))
    return folder / str(minutes)


def _cost(*arguments: object) -> tuple[float, float]:
    """A command's CPU time [s] and peak resident memory [GB]."""
    command = ["timeout", "3600", *PROGRAM, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{' '.join(command)} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9
