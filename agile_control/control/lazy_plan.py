"""A plan that is made between two ticks, however long it is: a row is computed when it is read."""

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from agile_control.control import derating
from agile_control.control.plan import ROW, TABLE, Source
from agile_control.core.codegen import Kernel, build_library
from agile_control.core.codegen.routine import address
from agile_control.core.messages.fields import Array
from agile_control.core.model.layout import Layout
from agile_control.core.model.vehicle import VEHICLE
from agile_control.reference import Trajectory
from agile_control.reference.flatness import flatness
from agile_control.reference.piecewise import PIECEWISE_SOURCE
from agile_control.reference.trajectory import FLAT

# `turning_limits` are on the body rate [rad/s], then on its derivative.
LIMITS = Layout(vehicle=VEHICLE.size, turning_limits=6)
# What lazy_plan.c reads. Then come the number of the row in each slot, counted from one, and the
# breaks and coefficients of the path and of the heading. A shape is pieces and terms.
_PLAN = Layout(
    duration=1, rows=1, slots=1, heading_is_nose=1, path_shape=2, heading_shape=2, **LIMITS.sizes
)
_NO_ROWS = np.zeros(256)  # its length is the most rows that are kept: enough for the NMPC's horizon
_SOURCE = Path(__file__).with_name("lazy_plan.c")


class LazyPlan:
    """Gives a timeline the `rows` that `Planner.plan` would, with no repair."""

    derated = derating.NONE

    def __init__(self, trajectory: Trajectory, limits: Array, rows: int) -> None:
        path, heading, slots = trajectory.path, trajectory.heading, min(rows, len(_NO_ROWS))
        self.trajectory, self.duration, self.rows = trajectory, trajectory.duration, rows
        head = self.duration, rows, slots, trajectory.heading_is_nose
        shapes = path.coefficients.shape[:2] + heading.coefficients.shape[:2]
        curves = path.breaks, path.coefficients, heading.breaks, heading.coefficients
        self._numbers = np.concatenate([head + shapes, limits, _NO_ROWS[:slots], *curves], None)
        self._table = np.empty((slots, ROW.size))
        self._flat_at, write_pair = _library()
        self._address = address(self._numbers)
        self._packed = TABLE.pack(
            self.duration, rows, address(self._table), write_pair, self._address
        )

    def flat(self, t: float) -> Array:
        """The planned flat outputs at a time [s], which is clamped to the plan."""
        flat = np.empty(FLAT.size)
        self._flat_at(self._address, t, address(flat))
        return flat

    def packed(self, source: Source) -> bytes:
        """The `TABLE` that a timeline reads."""
        return _NOT_DERATED if source == "derated" else self._packed


_NOT_DERATED = TABLE.pack(1.0, len(derating.NONE), derating.NONE.ctypes.data, 0, 0)


@cache
def _library() -> tuple[Any, int]:
    """The function `flat_at`, and the address of `write_pair`."""
    constants = _PLAN.constants("plan") | ROW.constants("row") | VEHICLE.constants("vehicle")
    source = "".join(f"#define {name} {value}\n" for name, value in constants.items())
    source += PIECEWISE_SOURCE.read_text() + _SOURCE.read_text()

    def write(folder: Path) -> list[Path]:
        (folder / _SOURCE.name).write_text(source)
        return [folder / _SOURCE.name]

    library = ctypes.PyDLL(str(build_library("lazy_plan", source, write)))
    library.use_flatness(Kernel(flatness()).entry)
    library.flat_at.argtypes = ctypes.c_void_p, ctypes.c_double, ctypes.c_void_p
    return library.flat_at, ctypes.cast(library.write_pair, ctypes.c_void_p).value or 0
