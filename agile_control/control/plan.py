"""What the vehicle will do: a dense table of states and inputs, and a timeline of such tables."""

import ctypes
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from agile_control.config.schema import Config
from agile_control.control import derating
from agile_control.core.codegen import Call, build_library, routine
from agile_control.core.codegen.routine import address
from agile_control.core.messages.fields import Array
from agile_control.core.model.layout import Layout
from agile_control.reference import Trajectory
from agile_control.reference.trajectory import FLAT

if TYPE_CHECKING:
    from agile_control.control.lazy_plan import LazyPlan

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
# A `Segment` of timeline.c: its start, and the rest.
_START, TABLE = struct.Struct("d"), struct.Struct("dlPPP")

Source = Literal["table", "wanted", "derated"]


@dataclass(frozen=True, eq=False)
class Plan:
    """Rows at even steps from 0 to the duration; at least two."""

    trajectory: Trajectory
    table: Array
    wanted: Array  # the table before any repair
    derated: Array = field(default_factory=lambda: derating.NONE)
    verdict: tuple[Config, str] | None = None  # why that configuration's geofence refuses it, or ""

    def __post_init__(self) -> None:
        widths = ROW.size, ROW.size, derating.COLUMNS
        for table, width in zip((self.table, self.wanted, self.derated), widths, strict=True):
            is_plain = table.dtype == np.float64 and table.flags.c_contiguous
            if not is_plain or table.shape[1:] != (width,) or len(table) < 2:
                raise ValueError(f"a plan takes two or more rows of {width} contiguous doubles")

    @property
    def duration(self) -> float:
        """Seconds."""
        return self.trajectory.duration

    def flat(self, t: float) -> Array:
        """The planned flat outputs at a time [s], which is clamped to the plan."""
        steps, share = len(self.table) - 1, t / self.duration if self.duration else 0.0
        place = steps * (min(share, 1.0) if share > 0 else 0.0)
        row = min(int(place), steps - 1)
        before, after = self.table[row : row + 2, : FLAT.size]
        flat: Array = before + (place - row) * (after - before)
        return flat

    def packed(self, source: Source) -> bytes:
        """The `TABLE` that a timeline reads."""
        table = getattr(self, source)
        return TABLE.pack(self.duration, len(table), address(table), 0, 0)


class Segment(NamedTuple):
    """A plan, and when its zero is flown [s]."""

    start_time: float
    plan: "Plan | LazyPlan"


class _CTimeline(ctypes.Structure):
    _fields_ = (
        ("count", ctypes.c_long),
        ("columns", ctypes.c_long),
        ("segments", ctypes.c_char_p),
    )


class Timeline:
    """Segments in order. Each runs until the next starts, and holds its end rows outside itself.

    `source` says which of a plan's tables the rows come from. `at` gives the row at a time [s],
    which stays in `row` until the next call.
    """

    def __init__(self, source: Source = "table") -> None:
        self._source, columns = source, derating.COLUMNS if source == "derated" else ROW.size
        time, self.row = np.zeros(1), np.zeros(columns)
        self.segments: Sequence[Segment] = ()
        self._struct = _CTimeline(columns=columns)
        self.pointer = ctypes.pointer(self._struct)
        sample = Call(_library().sample_timeline, self._struct, time, self.row)
        self.at: Callable[[float], Array] = routine(time, sample, result=self.row)

    def set(self, segments: Sequence[Segment]) -> None:
        """Replace the segments."""
        self._struct.segments = b"".join(
            [_START.pack(start) + plan.packed(self._source) for start, plan in segments]
        )
        self._struct.count = len(segments)
        # `at` and `pointer` may outlive this timeline, so the addresses keep their plans alive.
        self.segments = vars(self._struct)["plans"] = tuple(segments)


@cache
def _library() -> ctypes.PyDLL:
    path = build_library("timeline", TIMELINE_SOURCE.read_text(), lambda _: [TIMELINE_SOURCE])
    return ctypes.PyDLL(str(path))
