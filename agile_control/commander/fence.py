"""The geofence: a box that the vehicle must always be able to stop in."""

import math
from collections.abc import Sequence

import numpy as np

from agile_control.config import Config
from agile_control.control.plan import ROW, Plan
from agile_control.core.messages import Array
from agile_control.reference import Trajectory
from agile_control.reference.braking import STRAY, reach_kernel

_MOST_SAMPLES = 20_000
_CREEP = 0.06  # m; a brake that goes less far towards a wall is only the noise of a hover


class Fence:
    """The configured box. A bottom at or below the floor is left to the floor."""

    def __init__(self, config: Config, low: Sequence[float], high: Sequence[float]) -> None:
        self._margin = config.safety.fence_margin
        self._low = [low[0], low[1], low[2] if low[2] > 0 else -math.inf]
        self._high = list(high)
        self._reach = reach_kernel(config)

    @classmethod
    def of(cls, config: Config) -> "Fence | None":
        """The fence of a configuration, if it has one."""
        low, high = config.safety.fence_min, config.safety.fence_max
        return None if low is None or high is None else cls(config, low, high)

    def outside(self, position: Sequence[float]) -> str:
        """Which wall a point lies beyond; empty if none."""
        for axis, at, low, high in zip("xyz", position, self._low, self._high, strict=True):
            if not low <= at <= high:
                return f"{axis} = {at:.2f} m is beyond {_key(at > high)}"
        return ""

    def beyond(self, position: Sequence[float], velocity: Sequence[float]) -> tuple[float, float]:
        """How far a vehicle is beyond a side or the top [m], and its speed outwards [m/s]."""
        axes = list(zip(position, velocity, self._low, self._high, strict=True))
        above = max((at - high, rate) for at, rate, _, high in axes)
        return max(above, *((low - at, -rate) for at, rate, low, _ in axes[:2]))

    def way_inwards(self, position: Array, room: float) -> Array:
        """The shortest level move [m] that leaves `room` to each side, or else the most."""
        low, high = np.array(self._low[:2]), np.array(self._high[:2])
        kept = np.minimum(room, (high - low) / 2)
        return np.append(np.clip(position[:2], low + kept, high - kept) - position[:2], 0.0)

    def room_to_brake(self, motion: Sequence[float]) -> tuple[float, str, float]:
        """For a brake from this position, velocity, acceleration and jerk: the room left [m].

        That is to the margin of the nearest wall ahead. With it come its axis, and how far along
        that axis the brake may reach [m].
        """
        box = self._reach
        box["motion"][:] = motion
        box.run()
        least = math.inf, "", math.nan
        for way, side, walls, sign in ("up", "high", self._high, 1), ("down", "low", self._low, -1):
            for axis, goes, at, wall in zip(
                "xyz", box[way].tolist(), box[side].tolist(), walls, strict=True
            ):
                if goes > _CREEP and (room := sign * (wall - at) - self._margin) < least[0]:
                    least = room, axis, at
        return least

    def problem(self, trajectory: Trajectory, may_return: bool = False) -> str:
        """Why a trajectory may not be flown; empty if a brake from any point stays inside.

        With `may_return`, it may begin outside, if it goes no further out and ends inside.
        """
        return self._problem(*_motion(trajectory), may_return)

    def plan_problem(self, plan: Plan) -> str:
        """The same for what will really be flown. It samples nothing, so it is quick."""
        return self._problem(*_motion(plan), False)

    def _problem(self, times: Array, motion: Array, may_return: bool) -> str:
        position = motion[:, :3]
        low, high = np.array(self._low), np.array(self._high)
        if may_return and not self.outside(position[-1]):
            low, high = np.minimum(low, position[0] - 0.01), np.maximum(high, position[0] + 0.01)
        if beyond := self._furthest(position - high, low - position, times):
            return f"it leaves the geofence, reaching {beyond}"
        box = self._reach.over_rows(len(times), motion=motion)
        # Up to twice the guard's margin, so that a tracking error does not set the guard off.
        room = self._margin * (1 + box["stray"] / STRAY)
        above = np.where(box["up"] > _CREEP / 2, box["high"] + room - high, 0)
        below = np.where(box["down"] > _CREEP / 2, low - box["low"] + room, 0)
        if beyond := self._furthest(above, below, times):
            return f"it leaves no room to brake inside the geofence, needing {beyond}"
        return ""

    def _furthest(self, above: Array, below: Array, times: Array) -> str:
        """Words for the worst of the distances (n, 3) beyond the walls; empty if none is."""
        excess = np.maximum(above, below)
        row, axis = divmod(int(np.argmax(excess)), 3)
        if excess[row, axis] <= 0:
            return ""
        is_high = above[row, axis] > below[row, axis]
        wall = (self._high if is_high else self._low)[axis]
        reached = wall + (above[row, axis] if is_high else -below[row, axis])
        return (
            f"{'xyz'[axis]} = {reached:.2f} m at {times[row]:.2f} s where {_key(is_high)}"
            f" has {wall:g} m"
        )


def reach(motion: Array, config: Config) -> tuple[Array, Array]:
    """From position to jerk (n, 12): the corners (n, 3) of the box that each brake is flown in."""
    box = reach_kernel(config).over_rows(len(motion), motion=motion)
    return box["low"], box["high"]


def room_needed(path: Trajectory | Plan, config: Config) -> tuple[Array, Array]:
    """The corners [m] of the smallest fence that is sure to allow a trajectory or its plan."""
    (low, high), room = reach(_motion(path)[1], config), 2 * config.safety.fence_margin
    return low.min(axis=0) - room, high.max(axis=0) + room


def _motion(path: Trajectory | Plan) -> tuple[Array, Array]:
    """Times [s], and position to jerk (n, 12) at each."""
    if isinstance(path, Trajectory):
        times = path.times(0.02, most=_MOST_SAMPLES)
        return times, path.sample(times)[:, :12]
    rows = len(path.table)
    chosen = np.linspace(0, rows - 1, min(rows // 4 + 2, _MOST_SAMPLES)).astype(int)
    motion = np.hstack([path.table[chosen, :9], path.wanted[chosen, ROW.jerk]])
    return chosen * path.duration / (rows - 1), motion


def _key(is_high: bool) -> str:
    return "safety.fence_max" if is_high else "safety.fence_min"
