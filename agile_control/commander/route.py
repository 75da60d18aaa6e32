"""Routes: the legs that carry out a command, each joined smoothly to the one before."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from agile_control.commander.descent import OVERDUE, blind_descent
from agile_control.commander.fence import Fence
from agile_control.commander.modes import Refusal, TooLate
from agile_control.config import Config
from agile_control.control.plan import ROW, LazyPlan, Plan, Segment
from agile_control.core.messages import Array, State
from agile_control.core.messages.status import Mode
from agile_control.core.model import GRAVITY
from agile_control.planning.planner import Planner
from agile_control.reference import Trajectory
from agile_control.reference.track import Track
from agile_control.reference.trajectory import FLAT
from agile_control.reference.transitions import at_rest, brake, hold, join, joins

SHORTEST_SINK = 2.0  # s
_FLARE_HEIGHT = 0.4  # m above the ground, where a landing has slowed to its final speed
_CLIMB_SPEED = 0.8  # m/s, the mean of a take-off or an approach
_FASTEST_TURN = 6.0  # rad/s
_NEAR = 0.05  # m, m/s and m/s^2 that need no lead-in
_SHORTEST_LEAD_IN = 0.3  # s
_WAY_OUT_ROWS = 400  # of a leg that brakes or comes down, at most


class Leg(NamedTuple):
    """A stretch of a route in one mode. A hover holds the end of the segment before it."""

    begins: float
    mode: Mode
    reason: str
    segment: Segment

    def flat(self, time: float) -> Array:
        """The planned flat output at a time."""
        return planned_flat(self.segment.plan, time - self.segment.start_time)


def planned_flat(plan: Plan | LazyPlan, time: float) -> Array:
    """A plan's flat output, with the heading that its attitude really has.

    The trajectory's own may be the nose's direction, or have been given up in a repair. The
    jerk is the trajectory's, since a repair's spikes would throw a lead-in or a brake far out.
    """
    if isinstance(plan, LazyPlan):  # one of ours, whose heading is the twist
        return plan.flat(time)
    time = min(max(time, 0.0), plan.duration)
    flat, steps = plan.flat(time), len(plan.table) - 1
    if plan.trajectory.heading_is_nose or plan.table is not plan.wanted:
        place = time / plan.duration * steps
        row = min(int(place), steps - 1)
        flat[FLAT.jerk] = plan.wanted[round(place), FLAT.jerk]
        before, after = (_twist(attitude) for attitude in plan.table[row : row + 2, ROW.attitude])
        turn = math.remainder(after - before, math.tau)
        flat[FLAT.heading] = before + (place - row) * turn
        # Upside down, the twist can change at any rate.
        flat[FLAT.heading_rate] = min(
            max(turn * steps / plan.duration, -_FASTEST_TURN), _FASTEST_TURN
        )
    return flat


def _twist(attitude: Array) -> float:
    return 2 * math.atan2(attitude[3], attitude[0])


def measured_flat(state: State, moving: bool = True) -> Array:
    """The flat output that a state is at, to plan from when the old plan means nothing."""
    w, x, y, z = state.attitude.tolist()
    flat = [*state.position.tolist(), *[0.0] * 12, 2 * math.atan2(z, w), 0.0, 0.0]
    if moving:
        thrust = min(max(state.specific_force.item(2), 0.5 * GRAVITY), 1.5 * GRAVITY)
        thrust_axis = 2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)
        forward, left, up = (thrust * part for part in thrust_axis)
        flat[FLAT.velocity] = state.velocity.tolist()
        flat[FLAT.acceleration] = forward, left, up - GRAVITY
    return np.array(flat)


class Route:
    """Builds legs from a time and a flat output. Each method goes on from where the last ended."""

    def __init__(
        self,
        config: Config,
        planner: Planner,
        time: float,
        flat: Array,
        floor: float,
        fence: Fence | None = None,
    ):
        self.legs: list[Leg] = []
        self.sequel: Callable[[Route], Route] | None = None  # to be planned when the legs end
        self.time, self.flat = time, flat
        self._config, self._planner, self._floor = config, planner, floor
        self._fence = fence or Fence.of(config)
        self._track: Track | None = None  # of the trajectory that is led in to

    def take_off(self) -> "Route":
        """Climb straight up."""
        height = self._config.safety.takeoff_height
        top = at_rest(self.flat[FLAT.position] + [0, 0, height], self.flat[FLAT.heading])
        duration = max(height / _CLIMB_SPEED, 2.0)
        climb = join(self.flat, top, self._config, duration, floor=-math.inf)
        self._check(climb, "the take-off")
        return self._add(climb, Mode.TAKEOFF, "taking off")

    def stop(self, reason: str, hard: bool = False) -> "Route":
        """Brake, unless already at rest. Within a geofence, every brake is the `hard` one."""
        if all(abs(rate) < 1e-3 for rate in self.flat[3:9].tolist()):
            return self
        share = self._config.safety.brake_share if hard or self._fence else 0.0
        return self._add(brake(self.flat, self._config, self._floor, share), Mode.BRAKE, reason)

    def then(self, sequel: "Callable[[Route], Route]") -> "Route":
        """Go on with `sequel`, but plan it only when it is due: an urgent brake must not wait."""
        if not self.legs:
            return sequel(self)
        self.sequel = sequel
        return self

    def hover(self, reason: str) -> "Route":
        """Stay where the route has ended."""
        # The last leg may end with snap, which DFBC would feed forward for ever.
        still = hold(at_rest(self.flat[FLAT.position], self.flat[FLAT.heading]))
        segment = Segment(self.time, self._planner.lazy(still, most_rows=2))
        self.legs.append(Leg(self.time, Mode.HOVER, reason, segment))
        return self

    def go_to(self, position: Array, heading: float) -> "Route":
        """Fly to a point, and turn the short way to a heading unless that is NaN."""
        self._check_floor(position)
        path = self._join(
            at_rest(position, self.flat[FLAT.heading] if math.isnan(heading) else heading)
        )
        self._check(path, "the way to the goal")
        return self._add(path, Mode.GO_TO, "going to the goal")

    def check_goal(self, position: Array) -> None:
        """Raise `Refusal` for a point that no way leads to."""
        self._check_floor(position)
        if self._fence and (wall := self._fence.outside(position.tolist())):
            raise Refusal(f"the goal is outside the geofence: {wall}")

    def stream(self, path: Trajectory) -> "Route":
        """Fly a stream's path, which the next one replaces long before it ends."""
        return self._add(path, Mode.STREAM, "following a stream")

    def follow(self, plan: Plan, start_time: float, may_jump: bool) -> "Route":
        """Lead in, track and brake. `may_jump` allows a start that cannot be led in to."""
        first, self._track = planned_flat(plan, 0.0), plan.trajectory.track
        if math.isnan(start_time):
            self._lead_in_inside(first)
        else:
            self._lead_in_by(first, start_time, may_jump)
            self.time = start_time
        self._append(plan, Mode.TRACK, f"following {plan.trajectory.name}")
        return self.stop("the trajectory has ended")

    def land(self, ground: float, reason: str) -> "Route":
        """From rest, approach the ground at height `ground` and sink on to it."""
        speed = self._config.safety.landing_speed
        approach = self.flat[2] - ground - _FLARE_HEIGHT
        if approach > _FLARE_HEIGHT:
            flare = at_rest(self.flat[FLAT.position] - [0, 0, approach], self.flat[FLAT.heading])
            flare[5] = -speed
            duration = max(approach / _CLIMB_SPEED, 1.2)
            path = join(self.flat, flare, self._config, duration, floor=-math.inf)
            self._add(path, Mode.LAND, reason)
        return self.sink(speed, ground - OVERDUE, Mode.LAND, reason)

    def descend(self, ground: float, reason: str) -> "Route":
        """From rest, come down to well below the ground: a blind height drifts."""
        return self._add(
            blind_descent(self.flat, ground, self._fence, self._config), Mode.DESCEND, reason
        )

    def sink(self, speed: float, bottom: float, mode: Mode, reason: str) -> "Route":
        """Go straight down at a steady speed, to `bottom` or for `SHORTEST_SINK` at least."""
        if change := speed + self.flat[5]:
            duration = max(abs(change) / (0.15 * GRAVITY), 0.3)
            self.sink_for(duration, (speed - change / 2) * duration, speed, mode, reason)
        duration = max((self.flat[2] - bottom) / speed, SHORTEST_SINK)
        return self.sink_for(duration, speed * duration, speed, mode, reason)

    def sink_for(
        self, duration: float, drop: float, speed: float, mode: Mode, reason: str
    ) -> "Route":
        """Go down by `drop` [m], and end at `speed` [m/s]."""
        end = at_rest(self.flat[FLAT.position] - [0, 0, drop], self.flat[FLAT.heading])
        end[5] = -speed
        self._add(join(self.flat, end, self._config, duration, floor=-math.inf), mode, reason)
        self.flat = end
        return self

    def _lead_in_by(self, first: Array, start_time: float, may_jump: bool) -> None:
        available = start_time - self.time
        is_there = np.abs(first[:6] - self.flat[:6]).max() < _NEAR
        if is_there and np.abs(self.flat[3:9]).max() < _NEAR and available >= 0:
            self.hover("waiting for the start time")
            return
        if available >= _SHORTEST_LEAD_IN:
            if self._wait_and_lead_in(first, start_time):
                return
            hurried = self._join(first, available)
            if _thrust_share(hurried, self._config) < (1.5 if may_jump else 0.8):
                self._lead_in(hurried)
                return
        if not may_jump:
            raise TooLate(
                f"the start time is {available:.2f} s away, and the lead-in takes"
                f" {self._join(first).duration:.2f} s"
            )
        if available > 0:
            self.stop("waiting for the start time").hover("waiting for the start time")
            self.legs = [leg for leg in self.legs if leg.begins < start_time]

    def _wait_and_lead_in(self, first: Array, start_time: float) -> bool:
        """Stop, hover and lead in at the usual pace, if there is time for all that."""
        legs, time, flat = list(self.legs), self.time, self.flat
        path = self.stop("waiting for the start time")._join(first)
        if self.time + path.duration > start_time:
            self.legs, self.time, self.flat = legs, time, flat
            return False
        self.hover("waiting for the start time")
        self.time = start_time - path.duration
        self._lead_in(path)
        return True

    def _lead_in(self, path: Trajectory) -> None:
        self._check(path, "the lead-in")
        if self._track:
            room, name = self._track.clearance(path.positions(0.02), self._config.vehicle)
            if room < 0:
                raise Refusal(f"the lead-in would hit {name}; go nearer to the start first")
        self._add(path, Mode.LEAD_IN, "leading in")

    def _lead_in_inside(self, first: Array) -> None:
        """Take the quickest lead-in that the fence allows."""
        refusals = []
        for path in joins(self.flat, first, self._config, self._floor):
            try:
                return self._lead_in(path)
            except Refusal as refusal:
                refusals.append(refusal)
        raise refusals[0]

    def _join(self, end: Array, duration: float | None = None) -> Trajectory:
        return join(self.flat, end, self._config, duration, floor=self._floor)

    def _check_floor(self, position: Array) -> None:
        if position[2] < self._floor:
            raise Refusal(f"the goal is below the floor, at z = {position[2]:g} m")

    def _check(self, path: Trajectory, what: str) -> None:
        if self._fence and (problem := self._fence.problem(path, may_return=True)):
            raise Refusal(f"{what} cannot be flown: {problem}")

    def _add(self, path: Trajectory, mode: Mode, reason: str) -> "Route":
        # A long way out is also a gentle one, which needs fewer rows a second.
        rows = _WAY_OUT_ROWS if mode in (Mode.BRAKE, Mode.LAND, Mode.DESCEND) else 2**31
        return self._append(self._planner.lazy(path, rows), mode, reason)

    def _append(self, plan: Plan | LazyPlan, mode: Mode, reason: str) -> "Route":
        self.legs.append(Leg(self.time, mode, reason, Segment(self.time, plan)))
        self.time += plan.duration
        self.flat = planned_flat(plan, plan.duration)
        return self


def _thrust_share(path: Trajectory, config: Config) -> float:
    """The peak thrust of a path, without drag, over the vehicle's greatest."""
    force = path.sample(np.linspace(0, path.duration, 50))[:, FLAT.acceleration] + [0, 0, GRAVITY]
    peak = float(np.linalg.norm(force, axis=1).max())
    return peak * config.vehicle.mass / (4 * config.vehicle.thrust_max)
