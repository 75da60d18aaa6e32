"""From targets that may jump, at any rate, to a smooth path within the vehicle's limits.

A polynomial planned afresh for each target is unstable: each new one starts from the last one's
wildest part. So the path is instead that of an ideal vehicle, which chases the target with feedback
on position and its first four derivatives. Each loop asks only for what the next can take back in
time. A target that moves as its own derivatives say is followed with no lag.
"""

import math

import casadi
import numpy as np
from casadi import SX, fmax, fmin, if_else, sqrt, vertcat

from agile_control.config.schema import Config
from agile_control.core.codegen import Kernel, function, recipe, symbols
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY
from agile_control.core.model.dynamics import UP
from agile_control.core.model.filters import clip, length, shortened
from agile_control.core.model.layout import Layout
from agile_control.reference import Trajectory
from agile_control.reference.agility import Agility
from agile_control.reference.piecewise import Piecewise, factorials
from agile_control.reference.trajectory import FLAT

STEP = 0.01  # s for which the rate of the snap is constant
STEPS_A_TARGET = 5
TARGET_TIMES = STEP * STEPS_A_TARGET * np.arange(24)  # s; they outlast the NMPC's horizon

_PACE = 2.6  # the bandwidth, times the vehicle's response time
_MOST_THRUST = 0.85  # of the way from hover to full
_LEAST_LIFT = 0.25  # of the weight: the path never turns the vehicle over
# Of the limits on a correction, by axis. Without thrust it cannot brake, so it drops gently.
_EASE = casadi.DM([1, 1, 0.3])
_CLIMB_BRAKING = 0.4 * GRAVITY
_BRAKE_RAMP = 2.5  # response times, as the geofence assumes
_HEADING_RATE = 2.0  # rad/s
_HEADING_GAINS = (2.5, 10.0)  # 1/s, on the heading and on its rate
_FAR = 1e6  # m, a wall that is not there

_MOTION, _TURNING = FLAT.span("position", "snap"), FLAT.span("heading", "heading_acceleration")
_PIECE = Layout(motion=6 * 3, turning=3)  # the derivatives at the start of a step
_LIMITS = Layout(
    tilt_rate=1,
    low=3,
    high=3,
    bandwidth=1,
    speed=1,
    acceleration=1,
    snap=1,
    yaw=1,
    thrust=1,
    drag=1,
    ramp=1,
)


class Chaser:
    """Plans paths that stay within the box from `low` to `high` [m]."""

    def __init__(self, config: Config, low: Array, high: Array) -> None:
        agility, share = Agility(config.vehicle), config.trajectory.transition_share
        limits = _LIMITS.pack(
            low=np.maximum(low, -_FAR),
            high=np.minimum(high, _FAR),
            bandwidth=min(_PACE / agility.response_time, 0.2 / STEP),
            speed=config.trajectory.transition_speed,
            acceleration=min(agility.thrust_at(share) - GRAVITY, GRAVITY),
            snap=share * GRAVITY * agility.tilt_acceleration,
            tilt_rate=share * math.sqrt(agility.tilt_acceleration),
            yaw=share * agility.yaw_acceleration,
            thrust=agility.thrust_at(_MOST_THRUST),
            drag=agility.drag,
            ramp=_BRAKE_RAMP * agility.response_time,
        )
        self._box, targets = (low, high), np.zeros((len(TARGET_TIMES), FLAT.size))
        kernel = Kernel(_chase(), len(targets), limits=limits, target=targets)
        self._chase = kernel.taking("flat", "target", giving="rows")

    def nearest(self, point: Array) -> Array:
        """The nearest point in the box."""
        return np.clip(point, *self._box)

    def path(self, start: Array, targets: Array) -> Trajectory:
        """From a flat output, after the flat outputs that hold at `TARGET_TIMES`."""
        rows = self._chase(start, targets).reshape(-1, _PIECE.size)
        breaks = STEP * np.arange(len(rows) + 1, dtype=float)
        motion = rows[:, _PIECE.motion].reshape(-1, 6, 3)
        turning = rows[:, _PIECE.turning, None]
        return Trajectory(
            Piecewise(breaks, motion / factorials(6)[:, None]),
            Piecewise(breaks, turning / factorials(3)[:, None]),
            "the stream",
        )


def _speed_within(room: SX, ramp: SX, braking: SX) -> SX:
    """The speeds that stop in these distances, with a brake that takes `ramp` [s] to begin."""
    lag = braking * ramp
    return casadi.sign(room) * (sqrt(lag**2 + 2 * braking * casadi.fabs(room)) - lag)


def _closing(error: SX, gain: SX, braking: SX) -> SX:
    """The rate at which to close an error: in proportion, but no faster than can be stopped."""
    size, knee = length(error), braking / gain**2
    return error * if_else(size < knee, gain, sqrt(braking * fmax(2 * size - knee, 0)) / size)


def _snap_rate(now: dict[str, SX], target: dict[str, SX], limits: dict[str, SX]) -> SX:
    """With nothing at a limit, the error has five poles at the bandwidth."""
    pace, most_snap, push = limits["bandwidth"], limits["snap"], limits["acceleration"]
    place = clip(target["position"], limits["low"], limits["high"])
    is_inside = place == target["position"]
    closing = _closing((place - now["position"]) / _EASE, pace / 5, push / 3)
    wanted = is_inside * target["velocity"]
    wanted += _EASE * shortened(closing, limits["speed"] + length(wanted))

    # Towards a wall, no faster than a brake that takes its time to build up can stop.
    braking = fmin(0.7 * push, casadi.DM([math.inf, math.inf, _CLIMB_BRAKING]))
    least, most = (
        _speed_within(limits[wall] - now["position"], limits["ramp"], braking)
        for wall in ("low", "high")
    )
    velocity = clip(wanted, least, most)
    is_free = is_inside * (velocity == wanted)

    most_jerk = sqrt(most_snap * push)
    correction = _closing((velocity - now["velocity"]) / _EASE, pace / 2, most_jerk / 3)
    wanted = is_free * target["acceleration"] + _EASE * shortened(correction, push)
    # Nor may it gain speed so fast that it would pass that limit before it could ease off.
    below, above = least - now["velocity"], most - now["velocity"]
    lowest = fmin(fmax(below / limits["ramp"], below * pace / 2), push)
    highest = fmax(fmin(above / limits["ramp"], above * pace / 2), -push)
    bias = UP * GRAVITY + limits["drag"] * now["velocity"]
    thrust = clip(wanted, lowest, highest) + bias
    thrust[2] = clip(thrust[2], _LEAST_LIFT * GRAVITY, limits["thrust"])
    thrust[:2] = shortened(thrust[:2], sqrt(limits["thrust"] ** 2 - thrust[2] ** 2))
    is_free *= casadi.fabs(thrust - bias - wanted) < 1e-6

    jerk = is_free * target["jerk"]
    jerk += _EASE * _closing((thrust - bias - now["acceleration"]) / _EASE, pace, most_snap / 2)
    # The same torque turns a greater thrust, and so gives more snap.
    load = fmax(length(now["acceleration"] + UP * GRAVITY) / GRAVITY, 0.5)
    jerk = shortened(jerk, load * GRAVITY * limits["tilt_rate"])
    snap = shortened(is_free * target["snap"] + 2 * pace * (jerk - now["jerk"]), load * most_snap)
    # The snap sets the torque, which lagging motors cannot step.
    return 5 * pace * (snap - now["snap"])


def _heading_acceleration(now: dict[str, SX], target: dict[str, SX], most: SX) -> SX:
    error = casadi.remainder(target["heading"] - now["heading"], math.tau)
    closing = clip(_closing(error, _HEADING_GAINS[0], most / 2), -_HEADING_RATE, _HEADING_RATE)
    change = _HEADING_GAINS[1] * (target["heading_rate"] + closing - now["heading_rate"])
    return fmin(fmax(change, -most), most)


def _stepped(flat: SX, snap_rate: SX) -> SX:
    """A flat output one step later, at a constant heading acceleration."""
    chains = []
    motion, turning = casadi.vertsplit(flat[_MOTION], 3), casadi.vertsplit(flat[_TURNING])
    for orders, rates in ((motion, [snap_rate]), (turning, [])):
        chains += [
            sum(
                STEP**k / math.factorial(k) * higher
                for k, higher in enumerate([*orders[order:], *rates])
            )
            for order in range(len(orders))
        ]
    return vertcat(*chains)


@recipe
def _chase() -> casadi.Function:
    given = symbols(flat=FLAT.size, target=FLAT.size, limits=_LIMITS.size)
    flat, target, limits, rows = given["flat"], given["target"], _LIMITS.split(given["limits"]), []
    for _ in range(STEPS_A_TARGET):
        now, aim = FLAT.split(flat), FLAT.split(target)
        snap_rate = _snap_rate(now, aim, limits)
        now["heading_acceleration"] = _heading_acceleration(now, aim, limits["yaw"])
        flat = FLAT.join(**now)
        rows += [flat[_MOTION], snap_rate, flat[_TURNING]]
        flat, target = _stepped(flat, snap_rate), _stepped(target, SX.zeros(3))
    return function("chase", given, {"rows": vertcat(*rows), "next_flat": flat})
