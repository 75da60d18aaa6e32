"""The path of a descent without poses.

The dead reckoning drifts. So the vehicle comes down fast while it is surely clear of the ground,
and on the way moves off the walls of the fence.
"""

import math

import numpy as np

from agile_control.commander.fence import Fence
from agile_control.config import Config
from agile_control.core.messages import Array
from agile_control.core.model import GRAVITY
from agile_control.core.model.air import DENSITY
from agile_control.reference import Trajectory
from agile_control.reference.agility import Agility
from agile_control.reference.piecewise import Piecewise
from agile_control.reference.trajectory import FLAT

_DRIFT = 0.55  # m/s by which the reckoned climb may be wrong
_ROOM = 2.5  # times the height's drift, kept from a wall: the slow part is still to come
_CLEAR_OF_WAKE = 0.5  # of the rotors' induced speed; a faster descent nears the vortex ring state
_EFFORT = 0.3  # of gravity or of the spare thrust, in the mean; the peak is 2.2 times that
_SHORTEST_RAMP = 3.0  # response times
EARLY, _ON_TIME = 0.7, 1.1  # of `safety.blind_speed`, at the flare and at the reckoned floor
OVERDUE = 1.5  # m below the floor, where the reckoned height has plainly drifted
SINK_GROWTH, MOST_DRIFT = 0.2, 3.0  # m/s^2 and m/s, that are then added to the sink
_BRAKING = 1.0  # s for which it has drifted before the descent
_DOWN = np.array([0.0, 0.0, -1.0])

_Knot = tuple[float, Array, Array]  # a time, the way from the start, and the velocity


def blind_descent(start: Array, ground: float, fence: Fence | None, config: Config) -> Trajectory:
    """From rest to well below the floor. The vehicle took off at the height `ground` [m].

    Ground that comes early shows that it sinks faster than it reckons, and ground that is overdue
    shows the opposite. So the planned speed grows, and the true one at touchdown varies less.
    """
    position, speed = start[FLAT.position], config.safety.blind_speed
    knots = _to_the_flare(position, max(position[2] - ground, 0.0), fence, config)
    # After a take-off from a platform, the floor is further down.
    above_floor = position[2] + knots[-1][1][2] - min(ground, 0.0)
    if above_floor > _DRIFT * _BRAKING:
        knots.append(_sunk(knots[-1], above_floor, _ON_TIME * speed))
    knots.append(_sunk(knots[-1], 2 * OVERDUE, _ON_TIME * speed + _DRIFT / 2))
    times, motion = [time for time, _, _ in knots], np.zeros((len(knots), 5, 3))
    motion[:, :2] = [(position + way, velocity) for _, way, velocity in knots]
    heading = np.zeros((2, 3, 1))
    heading[:, 0] = start[FLAT.heading]
    turn = Piecewise.hermite([0, times[-1]], heading)
    return Trajectory(Piecewise.hermite(times, motion), turn, "descent")


def _to_the_flare(
    position: Array, height: float, fence: Fence | None, config: Config
) -> list[_Knot]:
    """Speed up along a straight line, cruise, and slow down. From low down, only begin to sink."""
    vehicle, agility = config.vehicle, Agility(config.vehicle)
    final = EARLY * config.safety.blind_speed
    effort = _EFFORT * min(GRAVITY, agility.thrust - GRAVITY)
    shortest = max(_SHORTEST_RAMP * agility.response_time, final / effort)
    disc = math.pi * vehicle.arm_length**2
    fastest = _CLEAR_OF_WAKE * math.sqrt(vehicle.mass * GRAVITY / (2 * DENSITY * disc))
    # It must be slow by the height that it may have drifted by then.
    flare = _DRIFT * (
        _BRAKING + height / fastest + min(fastest / effort, math.sqrt(height / effort))
    )
    drop = height - flare
    knots: list[_Knot] = [(0.0, np.zeros(3), np.zeros(3))]
    if drop <= 1.5 * final * shortest or fastest <= final:
        return [*knots, _sunk(knots[0], final * shortest / 2, final)]

    move = fence.way_inwards(position, _ROOM * flare) if fence else np.zeros(3)
    move *= min(1.0, drop / (math.hypot(*move) + 1e-9))  # it stays steeper than 45 degrees
    end = move + drop * _DOWN
    length = math.hypot(*end)
    ramp = max(min(fastest * length / drop / effort, math.sqrt(length / effort)), shortest)
    way = end - _DOWN * final * ramp / 2  # less what the final speed covers as it sets in
    cruise = -way[2] / fastest - ramp
    cruise = cruise if cruise > 0.1 else 0.0
    velocity = way / (ramp + cruise)
    knots.append((ramp, velocity * ramp / 2, velocity))
    if cruise:
        knots.append((ramp + cruise, velocity * (ramp / 2 + cruise), velocity))
    return [*knots, (2 * ramp + cruise, end, final * _DOWN)]


def _sunk(knot: _Knot, drop: float, speed: float) -> _Knot:
    """The knot after going straight down by `drop` [m], and changing smoothly to `speed` [m/s]."""
    time, way, velocity = knot
    return time + 2 * drop / (speed - velocity[2]), way + drop * _DOWN, speed * _DOWN
