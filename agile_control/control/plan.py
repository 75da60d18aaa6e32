"""What the vehicle will do: a dense table of states and inputs, and a timeline of such tables."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any, Literal, NamedTuple

import casadi
import numpy as np
from casadi import SX

from agile_control.config.schema import Config
from agile_control.control import derating
from agile_control.core.codegen import Kernel, function, recipe, symbols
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
_WINDOW = 5  # steps that a timeline's kernel holds, so that most ticks only pass it the time
_WHERE = Layout(start=1, duration=1, steps=1, first=1)  # of a window's plan, and its first step
BLOCK = 10 * _WINDOW  # steps that a lazy plan computes at once
_KEPT_BLOCKS = 64  # they span more than the longest horizon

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
    """Stands in for an array, as far as a timeline reads one: a window at a time."""

    def __init__(self, rows: int, tabulate: Callable[[int], Array]) -> None:
        self._rows = rows
        self._block = lru_cache(_KEPT_BLOCKS)(tabulate)

    def __len__(self) -> int:
        return self._rows

    def __getitem__(self, rows: slice) -> Array:
        first = rows.start // BLOCK * BLOCK
        return self._block(first)[rows.start - first : rows.stop - first]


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
        self._window, self._where = np.zeros((_WINDOW + 1, columns)), _WHERE.pack()
        kernel = Kernel(_in_window(columns), window=self._window, where=self._where)
        self._row_at = kernel.taking("time", giving="row")
        self.row = np.zeros(columns)
        self.set(())

    def set(self, segments: Sequence[Segment]) -> None:
        """Replace the segments."""
        self.segments = tuple(segments)
        self._played: list[tuple[float, float, float, Any]] = []
        end = self._from = self._until = math.inf
        for start, plan in reversed(segments):
            self._played.insert(0, (start, end, plan.duration, getattr(plan, self._source)))
            end = min(start, end)

    def at(self, time: float) -> Array:
        """The row at a time [s]."""
        if not self._from <= time < self._until:
            if not self._played:
                return self.row
            self._move_window(time)
        self.row = self._row_at(time)
        return self.row

    def playing(self, time: float) -> tuple[float, float, float, Any]:
        """Of the segment at a time: when it starts and is replaced, its duration and its table."""
        for played in self._played:
            if time < played[1]:
                break
        return played

    def _move_window(self, time: float) -> None:
        start, end, duration, table = self.playing(time)
        steps = len(table) - 1
        first = _step_at(time - start, duration, steps)[0] // _WINDOW * _WINDOW
        rows = table[first : first + _WINDOW + 1]
        self._window[: len(rows)], self._where[:] = rows, (start, duration, steps, first)
        runs_out = start + duration * (first + _WINDOW) / steps
        self._from, self._until = time, min(end, runs_out) if first + _WINDOW < steps else end


class Preview:
    """What `Timeline.at` gives for fixed, rising times `ahead` [s], in a fraction of the time."""

    def __init__(self, ahead: Array, columns: int) -> None:
        count, self._ahead = len(ahead), ahead.tolist()
        kernel = Kernel(_steps_at(), count, ahead=ahead[:, None])
        self._pairs = kernel.taking("time", "duration", "steps", giving="pair")
        ends, self._shares = np.zeros((count, 2 * columns)), kernel["share"]
        kernel = Kernel(_between(columns), count, ends=ends, share=self._shares)
        self._between = kernel.taking("ends", giving="row")

    def rows(self, timeline: Timeline, time: float) -> Array:
        """One for each time ahead of this one."""
        if not timeline.segments:
            return np.tile(timeline.row, (len(self._ahead), 1))
        start, end, duration, table = timeline.playing(time)
        if time + self._ahead[-1] < end and isinstance(table, np.ndarray):
            ends = table.take(self._pairs(time - start, duration, len(table) - 1).astype(int), 0)
        else:
            pairs = []
            for row, ahead in enumerate(self._ahead):
                start, _, duration, table = timeline.playing(time + ahead)
                step, self._shares[row] = _step_at(time + ahead - start, duration, len(table) - 1)
                pairs.append(table[step : step + 2])
            ends = np.concatenate(pairs)
        rows: Array = self._between(ends.reshape(len(self._ahead), -1))
        return rows


def _step_at(time: float, duration: float, steps: int) -> tuple[int, float]:
    """Which of a plan's steps holds a time, and how much of it has passed."""
    if time >= duration:
        return steps - 1, 1.0
    place = time / duration * steps if time > 0 else 0.0
    step = int(place) if place < steps else steps - 1
    return step, place - step


def _place(time: SX, duration: SX, steps: SX) -> tuple[SX, SX]:
    """As `_step_at`: the step that holds a time, and the time counted in steps."""
    place = steps * clip(time / duration, 0, 1)
    return casadi.fmin(casadi.floor(place), steps - 1), place


@recipe
def _in_window(columns: int) -> casadi.Function:
    given = symbols(window=(_WINDOW + 1) * columns, where=_WHERE.size, time=1)
    start, duration, steps, first = casadi.vertsplit(given["where"])
    step, place = _place(given["time"] - start, duration, steps)
    step = clip(step, first, first + _WINDOW - 1)
    pairs = [given["window"][at * columns : (at + 2) * columns] for at in range(_WINDOW)]
    ends = sum(casadi.if_else(step - first == at, pair, 0) for at, pair in enumerate(pairs))
    return function("in_window", given, {"row": _between(columns)(ends, place - step)})


@recipe
def _steps_at() -> casadi.Function:
    """The numbers of the rows at a step's two ends, and how much of it has passed."""
    given = symbols(time=1, ahead=1, duration=1, steps=1)
    step, place = _place(given["time"] + given["ahead"], given["duration"], given["steps"])
    return function("steps_at", given, {"pair": step + casadi.DM([0, 1]), "share": place - step})


@cache
def _between(columns: int) -> casadi.Function:
    given = symbols(ends=2 * columns, share=1)
    before, after = casadi.vertsplit(given["ends"], columns)
    return function("between_rows", given, {"row": before + given["share"] * (after - before)})
