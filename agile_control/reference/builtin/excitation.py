"""The flight from which `agile-control identify` fits a vehicle."""

import math
from collections.abc import Callable

import numpy as np

from agile_control.config.vehicle import VehicleConfig
from agile_control.model import GRAVITY
from agile_control.reference.agility import Agility
from agile_control.reference.minimum_snap import resting_at_ends, smoothest_curve
from agile_control.reference.piecewise import Array, Piecewise
from agile_control.reference.trajectory import Trajectory

_HEIGHT = 1.5  # m, the middle of a 6 x 6 x 3 m room
_REACH = (2.0, 2.0, 0.7)  # m
_STEP = 0.04  # s
_DURATION = 50.0  # s
_SHARE = 0.15  # of the vehicle's angular acceleration, for the wobbles
_MOST_THRUST = 2.5 * GRAVITY  # m/s^2
_THRUST_SHARE = 0.4  # of the way from hover to full, which leaves room for a file that is far off
_MOST_LOAD = 0.6  # of any limit, as `Agility.load` counts it
_SLOWINGS = 20

# A sine under a window: its axis (x, y, z, heading), start and end, amplitude, rate and phase.
Wave = tuple[int, float, float, float, float, float]


def excitation(vehicle: VehicleConfig) -> Trajectory:
    """Sweeps and circles for the air's terms, climbs, then wobbles for inertia and motor lag.

    A sweep is fastest at the thrust of a hover and a circle at over twice that, which tells what
    grows with rotor speed from what grows with airspeed. It yaws while it wobbles: only the
    gyroscopic coupling tells the inertia about z from the torque coefficient.
    """
    agility = Agility(vehicle)
    spare = min(agility.thrust - GRAVITY, GRAVITY)
    climb = math.sqrt(0.45 * spare / _REACH[2])
    shake = 0.25 * spare  # m/s^2
    wobble = min(math.sqrt(_SHARE * agility.tilt_acceleration * GRAVITY / shake), 12.0)
    bounce = min(0.6 / vehicle.motor_time_constant, 18.0)
    wag = 4.0  # rad/s
    fastest = math.sqrt(min(agility.thrust_at(_THRUST_SHARE), _MOST_THRUST) ** 2 - GRAVITY**2)
    rate = math.sqrt(fastest / _REACH[0])
    waves: list[Wave] = [
        *_within_limits(_sweeps, 0.8 * rate, agility),
        *_within_limits(_circles, rate, agility),
        (2, 30.5, 38, _REACH[2], climb, 0),
        (0, 36, 45, shake / wobble**2, wobble, 0),
        (1, 36, 45, shake / (0.83 * wobble) ** 2, 0.83 * wobble, 0),
        (2, 44, 50, 1.6 * shake / bounce**2, bounce, 0),
        (3, 35, 46, min(1.5 * _SHARE * agility.yaw_acceleration / wag**2, 0.6), wag, 0),
    ]
    path, heading = _curves(waves)
    return Trajectory(path.plus([0, 0, _HEIGHT]), heading, "track:identify")


def _sweeps(rate: float) -> list[Wave]:
    return [(0, 0, 14, _REACH[0], rate, 0), (1, 0, 14, _REACH[1], 0.78 * rate, 0)]


def _circles(rate: float) -> list[Wave]:
    """One way round, then the other."""
    return [
        wave
        for start, end, phase in ((12, 22, math.pi / 2), (21, 31, -math.pi / 2))
        for wave in ((0, start, end, _REACH[0], rate, 0), (1, start, end, _REACH[1], rate, phase))
    ]


def _within_limits(
    part: Callable[[float], list[Wave]], rate: float, agility: Agility
) -> list[Wave]:
    """The part at this rate [rad/s], or as much slower as the vehicle needs."""
    for _ in range(_SLOWINGS):
        motion = _curves(part(rate))[0].derivatives(_times(), 5)
        if agility.load(motion, agility.drag).max() <= _MOST_LOAD:
            break
        rate *= 0.93
    return part(rate)


def _times() -> Array:
    return np.arange(0, _DURATION + _STEP / 2, _STEP)


def _curves(waves: list[Wave]) -> tuple[Piecewise, Piecewise]:
    """The path and the heading."""
    times = _times()
    flat = np.zeros((len(times), 4))
    for axis, start, end, amplitude, rate, phase in waves:
        swing = np.sin(rate * (times - start) + phase)
        flat[:, axis] += amplitude * _window(times, start, end) * swing
    path = smoothest_curve(times, resting_at_ends(flat[:, :3], 4))
    return path, smoothest_curve(times, resting_at_ends(flat[:, 3:], 3))


def _window(times: Array, start: float, end: float) -> Array:
    """Rises from 0 to 1 and falls again, each over a quarter of its length, smooth to snap."""
    u = np.clip(4 * np.minimum(times - start, end - times) / (end - start), 0, 1)
    return np.asarray(u**5 * np.polyval([70, -315, 540, -420, 126], u))
