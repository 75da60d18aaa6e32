"""The flight from which `agile-control identify` fits a vehicle."""

import math

import numpy as np

from agile_control.config.schema import Config
from agile_control.core.model import GRAVITY
from agile_control.reference.agility import Agility
from agile_control.reference.braking import reach_kernel
from agile_control.reference.minimum_snap import resting_at_ends, smoothest_curve
from agile_control.reference.piecewise import Array, Piecewise
from agile_control.reference.trajectory import Trajectory

_HEIGHT = 1.5  # m, the middle of a 6 x 6 x 3 m room
_WALLS = 3.0  # m from its middle, unless a geofence is nearer
_SWEEP, _CIRCLE = 2 / 3, 0.5  # their reach, as a share of the way to the walls
_CLIMB, _HEADROOM = 0.7, 0.9  # m
_RAMP = 2.5  # response times in which a brake builds up
_STEP = 0.04  # s
_DURATION = 50.0  # s
_SHARE = 0.15  # of the vehicle's angular acceleration, for the wobbles
_MOST_THRUST = 2.5 * GRAVITY  # m/s^2
_THRUST_SHARE = 0.4  # of the way from hover to full, which leaves room for a file that is far off
_MOST_LOAD = 0.6  # of any limit, as `Agility.load` counts it
_SLOWINGS = 30

# A sine under a window: its axis (x, y, z, heading), start and end, amplitude, rate and phase.
Wave = tuple[int, float, float, float, float, float]


def excitation(config: Config) -> Trajectory:
    """Sweeps and circles for the air's terms, climbs, then wobbles for inertia and motor lag.

    A sweep is fastest at the thrust of a hover and a circle at over twice that, which tells what
    grows with rotor speed from what grows with airspeed. It yaws while it wobbles: only the
    gyroscopic coupling tells the inertia about z from the torque coefficient.
    """
    vehicle, walls = config.vehicle, _walls(config)
    agility = Agility(vehicle)
    spare = min(agility.thrust - GRAVITY, GRAVITY)
    # A vehicle that is slow to brake would overshoot the ceiling.
    heave = min(0.4 * spare, _HEADROOM / (_RAMP * agility.response_time) ** 2)  # m/s^2
    height = _CLIMB * math.sqrt(heave / (0.4 * GRAVITY))
    climb = math.sqrt(heave / height)
    shake = 0.25 * spare  # m/s^2
    wobble = min(math.sqrt(_SHARE * agility.tilt_acceleration * GRAVITY / shake), 12.0)
    if config.link.takes_rates:  # well below its loop's resonance, even if that lags twice as much
        wobble = min(wobble, 0.25 / vehicle.rate_time_constant)
    bounce = min(0.6 / vehicle.motor_time_constant, 18.0)
    wag = 4.0  # rad/s
    fastest = math.sqrt(min(agility.thrust_at(_THRUST_SHARE), _MOST_THRUST) ** 2 - GRAVITY**2)
    waves: list[Wave] = []
    for part, reach, share in ((_sweeps, _SWEEP * walls, 0.8), (_circles, _CIRCLE * walls, 1.0)):
        rate = share * math.sqrt(fastest / reach)
        for _ in range(_SLOWINGS):
            if _is_within_limits([*waves, *part(reach, rate)], walls, config):
                break
            rate *= 0.96
        waves += part(reach, rate)
    waves += [
        (2, 30.5, 38, height, climb, 0),
        (0, 36, 45, shake / wobble**2, wobble, 0),
        (1, 36, 45, shake / (0.83 * wobble) ** 2, 0.83 * wobble, 0),
        (2, 44, 50, heave / bounce**2, bounce, 0),
        (3, 35, 46, min(1.5 * _SHARE * agility.yaw_acceleration / wag**2, 0.6), wag, 0),
    ]
    path, heading = _curves(waves)
    return Trajectory(path.plus([0, 0, _HEIGHT]), heading, "track:identify")


def _walls(config: Config) -> float:
    """How far the nearest is from the track's middle [m]."""
    low, high, middle = config.safety.fence_min, config.safety.fence_max, config.trajectory.offset
    if low is None or high is None:
        return _WALLS
    nearest = min(min(high[axis] - middle[axis], middle[axis] - low[axis]) for axis in (0, 1))
    return min(max(nearest, _WALLS / 3), _WALLS)


def _sweeps(reach: float, rate: float) -> list[Wave]:
    return [(0, 0, 13, reach, rate, 0), (1, 0, 13, reach, 0.78 * rate, 0)]


def _circles(reach: float, rate: float) -> list[Wave]:
    """One way round, then the other."""
    return [
        wave
        for start, end, phase in ((12, 22, math.pi / 2), (21, 31, -math.pi / 2))
        for wave in ((0, start, end, reach, rate, 0), (1, start, end, reach, rate, phase))
    ]


def _is_within_limits(waves: list[Wave], walls: float, config: Config) -> bool:
    """Whether the vehicle has thrust to spare, and could brake short of the walls at any time."""
    agility, motion = Agility(config.vehicle), _curves(waves)[0].derivatives(_times(), 5)
    motion[:, 0, 2] += _HEIGHT
    box = reach_kernel(config).over_rows(len(motion), motion=motion[:, :4].reshape(-1, 12))
    furthest = max(box["high"][:, :2].max(), -box["low"][:, :2].min())
    has_room = furthest < walls - 2.1 * config.safety.fence_margin
    return bool(has_room and agility.load(motion).max() <= _MOST_LOAD)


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
