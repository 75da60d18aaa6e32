"""What a track, the floor and the geofence ask of the nodes of a mesh."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from agile_control.commander import fence
from agile_control.config import Config
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY
from agile_control.errors import InputError
from agile_control.racing.model import NODE
from agile_control.reference.track import Gate, Track, away_from, gaps

SLACK = 0.002  # m kept from everything, for what an interval's parabola leaves out
_MOST_CLEARANCE = 0.7  # of the room that the middle of a gate, the start or the finish has
_NEAR = 1.0  # m; the floor or a wall that is further off is left out of a step
_HOP = 15.0  # m/s; on a coarse mesh a step goes far, and must not hop over a rod into a pinch
_BRAKE_SCALE = 4.0  # m of a brake over which a tracking error, in speed too, grows by as much again
_NUDGE = 1e-4  # of a finite difference
_CORNERS = np.array(list(product((-1, 1), repeat=3)))
FENCE = "the geofence and its braking room"
UNIT = np.eye(NODE.size)


class Rule(NamedTuple):
    """Rows that keep `value` within bounds. One node, reason or bound may stand for all rows."""

    reason: Any  # what is in the way if a row cannot be kept; empty for the aims themselves
    node: Any
    value: Array
    slope: Array
    lower: Any = 0.0
    upper: Any = math.inf
    curvature: Any = 0.0  # 1/m, of the value by the position

    @staticmethod
    def stacked(rules: list["Rule"]) -> "Rule":
        """All their rows, each with its own entry in every field."""

        def field(name: str) -> Array:
            if name == "slope":
                return np.vstack([rule.slope for rule in rules])
            return np.hstack([np.full(np.size(rule.value), getattr(rule, name)) for rule in rules])

        return Rule(*map(field, Rule._fields))


class Course:
    """A track for one vehicle. Making one refuses what is plainly impossible.

    `clearance` [m] is kept for the tracking error, where the gates leave room for it.
    """

    def __init__(self, track: Track, config: Config, clearance: float, fence_slack: float) -> None:
        self.track, self.config, self.gates = track, config, track.gates * track.laps
        self.radius, safety = track.radius_of(config.vehicle), config.safety
        self.rods, self.names = track.rods()
        self.acceleration = 4 * config.vehicle.thrust_max / config.vehicle.mass - GRAVITY
        self._walls = np.full(6, math.inf)  # the highest corner, and the lowest one negated
        if safety.fence_min and safety.fence_max:
            self._walls = np.r_[safety.fence_max, np.negative(safety.fence_min)]
            self._walls -= 2 * safety.fence_margin + fence_slack
            self._walls[5] = self._walls[5] if safety.fence_min[2] > 0 else math.inf
        self.is_fenced = bool(np.isfinite(self._walls).any())
        ends = {"the start": track.start, "the finish": track.finish or track.start}
        for name, point in ends.items():
            self._check(name, np.array([point]))
        for number, gate in enumerate(track.gates, 1):
            reach = self._reach(gate)
            if not gate.radius and reach[1:].min() < 2 * SLACK:
                raise InputError(
                    f"gate {number} is too small: its opening is {gate.width:g} by"
                    f" {gate.height:g} m, and the vehicle is {2 * self.radius:.2f} m across"
                )
            self._check(f"gate {number}", gate.position + _CORNERS * reach @ gate.axes)
        points = np.array([*ends.values(), *(gate.position for gate in track.gates)])
        rooms = np.r_[gaps(self.rods, points).min(axis=0), points[:, 2].min()] - self.radius
        self._clearance = clearance
        # How near the vehicle's centre may come to each rod, and lastly to the floor [m].
        self.keep = self.radius + SLACK + np.clip(_MOST_CLEARANCE * rooms, 0, clearance)

    def inside(self, points: Array) -> Array:
        """The nearest points above the floor and within the fence."""
        lowest = np.maximum(-self._walls[3:], [-math.inf, -math.inf, self.keep[-1]])
        return np.asarray(np.clip(points, lowest, self._walls[:3]))

    def _reach(self, gate: Gate) -> Array:
        """How far the vehicle's centre may be from a gate's, along its axes [m]."""
        return gate.reach if gate.radius else np.maximum(gate.reach - self.radius, 0)

    def _check(self, name: str, corners: Array) -> None:
        """Refuse a point, or a gate whose corners are all on the wrong side of one thing."""
        rods = self.rods if len(corners) == 1 else self.rods[: len({*self.track.obstacles})]
        causes = (f"is blocked by {rod}" for rod in self.names)
        rooms = [*zip(gaps(rods, corners).max(axis=0), causes, strict=False)]
        room, cause = min([*rooms, (corners[:, 2].max(), "is too near the floor, or below it")])
        if room < self.radius + 2 * SLACK:
            raise InputError(f"{name} {cause}, for a vehicle of radius {self.radius:.2f} m")
        if (np.c_[corners, -corners].min(axis=0) > self._walls).any():
            raise InputError(f"{name} is outside the geofence, or too near it to brake")

    def gate_rules(self, gate: Gate, index: int, node: Array) -> Iterator[Rule]:
        """A ball also has its cube, which bounds a step that starts far from its surface."""
        offset, reach = node[NODE.position] - gate.position, self._reach(gate)
        if gate.radius:
            kept = min(self._clearance, _MOST_CLEARANCE * gate.radius)
            reach = reach - kept - min(SLACK, gate.radius / 20)
            depth, slope = (reach[0] ** 2 - offset @ offset) / 2, -offset @ UNIT[NODE.position]
            yield Rule("", index, depth / reach[0], slope / reach[0], curvature=1 / reach[0])
        else:  # any slower, and the vehicle could turn back before it is through
            ahead = gate.axes[0] @ UNIT[NODE.velocity]
            yield Rule("", index, ahead @ node, ahead, math.sqrt(self.acceleration * self.radius))
        yield Rule("", index, gate.axes @ offset, gate.axes @ UNIT[NODE.position], -reach, reach)

    def room_rules(self, first: Array, last: Array, spans: Array, step: float) -> Iterator[Rule]:
        """The floor and the rods, at the nearest point of each interval.

        `first` and `last` are its ends as `model.integrated` gives them.
        """
        start, chord = first[:, :3], last[:, :3] - first[:, :3]
        bulge = (first - last)[:, NODE.velocity] * spans[:, None, None] / 2
        keep, lowest_allowed = self.keep[:-1], self.keep[-1]

        def along(index: Any, share: Array) -> tuple[Array, Array]:
            share = share[:, None, None]
            both = start[index] + share * (chord[index] + (1 - share) * bulge[index])
            return both[:, :, 0], both[:, :, 1:]

        index = np.flatnonzero(start[:, 2, 0] < lowest_allowed + _NEAR)
        lowest = (chord + bulge)[index, 2, 0] / np.minimum(2 * bulge[index, 2, 0], -1e-9)
        for share in (np.zeros(len(index)), np.clip(lowest, 0.1, 0.9)):
            point, slope = along(index, share)
            yield Rule("the floor", index, point[:, 2], slope[:, 2], lowest_allowed)

        hop = _HOP * step
        middle, way = (start + chord / 2 + bulge / 4)[:, :, 0], chord[:, :, 0]
        near = np.linalg.norm(way, axis=1) / 2 + hop
        widths = np.linalg.norm(self.rods[:, 3:5] - self.rods[:, :2], axis=1) + self.rods[:, 6]
        around = KDTree(middle[:, :2]).query_ball_point(
            self.rods[:, :2], widths + keep + near.max()
        )
        which = np.repeat(np.arange(len(around)), [len(some) for some in around])
        index = np.array([node for some in around for node in some], int)
        distance = np.linalg.norm(away_from(self.rods[which], middle[index]), axis=1)
        is_near = distance < (self.rods[:, 6] + keep)[which] + near[index]
        index, which = index[is_near], which[is_near]
        rods, share = self.rods[which], np.full(len(index), 0.5)
        start_of, way, bow = (part[index, :, 0] for part in (start, chord, bulge))
        for halving in range(2, 14):
            at = share[:, None]
            away = away_from(rods, start_of + at * (way + (1 - at) * bow))
            share -= np.sign((away * (way + (1 - 2 * at) * bow)).sum(axis=1)) / 2**halving
        point, slope = along(index, share)
        away = away_from(rods, point)
        # A path through the very axis leaves it to one side.
        side = np.sign(np.cross(way, rods[:, 3:6] - rods[:, :3]))
        away += 1e-3 * side * (np.linalg.norm(away, axis=1, keepdims=True) < 1e-3)
        distance = np.linalg.norm(away, axis=1) + 1e-12
        slope = np.einsum("ij,ijk->ik", away / distance[:, None], slope)
        names = np.array(self.names, object)[which]
        yield Rule(names, index, distance - rods[:, 6], slope, keep[which])

    def fence_rule(self, motion: Array, slope: Array) -> Rule:
        """A brake from each node's position, velocity, acceleration and jerk ends inside."""

        def rooms(motion: Array) -> Array:
            low, high = fence.reach(motion.reshape(-1, 12), self.config)
            doubt = self._clearance / _BRAKE_SCALE * np.linalg.norm(high - low, axis=1)
            return np.asarray(self._walls - np.c_[high, -low] - doubt[:, None])

        room = rooms(motion)
        index, wall = np.nonzero(room < _NEAR)
        nudged = rooms(motion[index, None] + _NUDGE * np.eye(12)).reshape(-1, 12, 6)
        by_motion = (nudged[np.arange(len(index)), :, wall] - room[index, wall, None]) / _NUDGE
        slope = np.einsum("ij,ijk->ik", by_motion, slope[index])
        return Rule(FENCE, index, room[index, wall], slope)
