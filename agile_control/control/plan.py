"""What the vehicle will do: a dense table of states and inputs, and a timeline of such tables."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, Literal, NamedTuple

import casadi
import numpy as np

from agile_control.config.schema import Config
from agile_control.control import derating
from agile_control.core.codegen import Kernel, function, symbols
from agile_control.core.messages.fields import Array
from agile_control.core.model.filters import clip
from agile_control.core.model.layout import Layout
from agile_control.reference import Trajectory
from agile_control.reference.trajectory import FLAT

# The columns of a plan, which begin with a trajectory's flat outputs.
ROW = Layout(
    **FLAT.sizes,
    attitude=4,
    body_rate=3,
    body_acceleration=3,
    thrusts=4,
    commands=4,  # what the lagging motors must be told, to give those thrusts
)
BLOCK = 50  # steps that a lazy plan computes at once
_KEPT_BLOCKS = 64  # they span more than the longest horizon and the looks for a shortfall

Source = Literal["table", "wanted", "derated"]


@dataclass(frozen=True, eq=False)
class Plan:
    """Rows at even steps from 0 to the duration; at least two."""

    trajectory: Trajectory
    table: Array
    wanted: Array  # the table before any repair
    derated: Array = field(default_factory=lambda: derating.NONE)
    verdict: tuple[Config, str] | None = None  # why that configuration's geofence refuses it, or ""

    @property
    def duration(self) -> float:
        """Seconds."""
        return self.trajectory.duration

    def flat(self, t: float) -> Array:
        """The planned flat outputs at a time [s], which is clamped to the plan."""
        step, share = _step_at(t, self.duration, len(self.table) - 1)
        before, after = self.table[step : step + 2, : FLAT.size]
        flat: Array = before + share * (after - before)
        return flat


class LazyPlan:
    """A plan with no repair that is made between two ticks, however long it is.

    `tabulate(first)` gives one of its `rows` and the `BLOCK` after it, when they are first read.
    """

    derated = derating.NONE

    def __init__(self, trajectory: Trajectory, rows: int, tabulate: Callable[[int], Array]):
        self.trajectory, self.duration, self.rows = trajectory, trajectory.duration, rows
        self.table = self.wanted = _LazyTable(rows, tabulate)

    def flat(self, t: float) -> Array:
        """The planned flat outputs at a time [s], which is clamped to the plan."""
        flat: Array = self.trajectory.sample(min(t, self.duration) if t > 0 else 0.0)[0]
        return flat


class _LazyTable:
    """Stands in for an array, as far as a timeline reads one: two neighbouring rows at a time."""

    def __init__(self, rows: int, tabulate: Callable[[int], Array]) -> None:
        self._rows = rows
        self._block = lru_cache(_KEPT_BLOCKS)(tabulate)

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, pair: slice) -> Array:
        row = pair.start % BLOCK
        return self._block(pair.start - row)[row : row + 2]


class Segment(NamedTuple):
    """A plan, and when its zero is flown [s]."""

    start_time: float
    plan: Plan | LazyPlan


class Timeline:
    """Segments in order. Each runs until the next starts, and holds its end rows outside itself.

    `source` says which of a plan's tables the rows come from. `row` is the last that `at` gave,
    and all that a timeline with no segments gives.
    """

    def __init__(self, source: Source = "table") -> None:
        self._source, columns = source, derating.COLUMNS if source == "derated" else ROW.size
        kernel = Kernel(_between(columns), ends=np.zeros((2, columns)))
        self._between = kernel.taking("ends", "share", giving="row")
        self.row = np.zeros(columns)
        self.set(())

    def set(self, segments: Sequence[Segment]) -> None:
        """Replace the segments."""
        self.segments = tuple(segments)
        self._played: list[tuple[float, float, float, Any]] = []
        end = math.inf
        for start, plan in reversed(segments):
            self._played.insert(0, (start, end, plan.duration, getattr(plan, self._source)))
            end = min(start, end)

    def at(self, time: float) -> Array:
        """The row at a time [s]."""
        if self._played:
            start, _, duration, table = self.playing(time)
            step, share = _step_at(time - start, duration, len(table) - 1)
            self.row = self._between(table[step : step + 2], share)
        return self.row

    def playing(self, time: float) -> tuple[float, float, float, Any]:
        """Of the segment at a time: when it starts and is replaced, its duration and its table."""
        for played in self._played:
            if time < played[1]:
                break
        return played


class Preview:
    """What `Timeline.at` gives for fixed, rising times `ahead` [s], in a fraction of the time."""

    def __init__(self, ahead: Array, columns: int) -> None:
        count, self._ahead = len(ahead), ahead.tolist()
        kernel = Kernel(_steps_at(), count, ahead=ahead[:, None])
        self._pairs = kernel.taking("time", "duration", "steps", giving="pair")
        ends = np.zeros((count, 2 * columns))
        kernel = Kernel(_between(columns), count, ends=ends, share=kernel["share"])
        self._between = kernel.taking("ends", giving="row")

    def rows(self, timeline: Timeline, time: float) -> Array:
        """One for each time ahead of this one."""
        if timeline.segments:
            start, end, duration, table = timeline.playing(time)
            if time + self._ahead[-1] < end and isinstance(table, np.ndarray):
                pairs = self._pairs(time - start, duration, len(table) - 1).astype(int)
                rows: Array = self._between(table.take(pairs, 0).reshape(len(pairs), -1))
                return rows
        held = timeline.row
        rows, timeline.row = np.array([timeline.at(time + ahead) for ahead in self._ahead]), held
        return rows


def _step_at(time: float, duration: float, steps: int) -> tuple[int, float]:
    """Which of a plan's steps holds a time, and how much of it has passed."""
    if time >= duration:
        return steps - 1, 1.0
    place = time / duration * steps if time > 0 else 0.0
    step = int(place) if place < steps else steps - 1
    return step, place - step


@cache
def _steps_at() -> casadi.Function:
    """As `_step_at`, with the numbers of the rows at the step's two ends."""
    given = symbols(time=1, ahead=1, duration=1, steps=1)
    place = given["steps"] * clip((given["time"] + given["ahead"]) / given["duration"], 0, 1)
    step = casadi.fmin(casadi.floor(place), given["steps"] - 1)
    return function("steps_at", given, {"pair": step + casadi.DM([0, 1]), "share": place - step})


@cache
def _between(columns: int) -> casadi.Function:
    given = symbols(ends=2 * columns, share=1)
    before, after = casadi.vertsplit(given["ends"], columns)
    return function("between_rows", given, {"row": before + given["share"] * (after - before)})
