"""What the vehicle will do: a dense table of states and inputs, and a timeline of such tables."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np

from agile_control.codegen import build_library
from agile_control.control import derating
from agile_control.messages.fields import Array
from agile_control.model.layout import Layout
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

TIMELINE_SOURCE = Path(__file__).with_name("timeline.c")


@dataclass(frozen=True, eq=False)
class Plan:
    """Rows at even steps from 0 to the duration; at least two."""

    trajectory: Trajectory
    table: Array
    wanted: Array  # the table before any repair
    derated: Array = field(default_factory=lambda: derating.NONE)

    @property
    def duration(self) -> float:
        """Seconds."""
        return self.trajectory.duration

    def flat(self, t: float) -> Array:
        """The planned flat outputs at a time [s], which is clamped to the plan."""
        timeline = Timeline()
        timeline.set([Segment(0.0, self)])
        return timeline.at(t)[: FLAT.size]


@dataclass(frozen=True)
class Segment:
    """A plan, and when its zero is flown [s]."""

    start_time: float
    plan: Plan


class _CSegment(ctypes.Structure):
    _fields_ = (
        ("start", ctypes.c_double),
        ("duration", ctypes.c_double),
        ("rows", ctypes.c_long),
        ("table", ctypes.c_void_p),
    )


class _CTimeline(ctypes.Structure):
    _fields_ = (
        ("count", ctypes.c_long),
        ("columns", ctypes.c_long),
        ("segments", ctypes.POINTER(_CSegment)),
    )


class Timeline:
    """Segments in order. Each runs until the next starts, and holds its end rows outside itself.

    Its rows come from the plans' `table` or else their `derated`.
    """

    def __init__(self, derated: bool = False) -> None:
        self._is_derated, columns = derated, derating.COLUMNS if derated else ROW.size
        self._time, self.row = np.zeros(1), np.zeros(columns)
        self.segments: Sequence[Segment] = ()
        self._struct = _CTimeline(columns=columns)
        self.pointer = ctypes.pointer(self._struct)
        self._sample = partial(
            _library().sample_timeline,
            self.pointer,
            ctypes.c_void_p(self._time.ctypes.data),
            ctypes.c_void_p(self.row.ctypes.data),
        )

    def at(self, time: float) -> Array:
        """The row at a time [s], which stays in `row` until the next call."""
        self._time[0] = time
        self._sample()
        return self.row

    def set(self, segments: Sequence[Segment]) -> None:
        """Replace the segments."""
        self.segments = tuple(segments)
        tables = [s.plan.derated if self._is_derated else s.plan.table for s in segments]
        self._struct.segments = (_CSegment * len(segments))(
            *(
                _CSegment(s.start_time, s.plan.duration, len(table), table.ctypes.data)
                for s, table in zip(segments, tables, strict=True)
            )
        )
        self._struct.count = len(segments)


@cache
def _library() -> ctypes.PyDLL:
    path = build_library("timeline", TIMELINE_SOURCE.read_text(), lambda _: [TIMELINE_SOURCE])
    return ctypes.PyDLL(str(path))
