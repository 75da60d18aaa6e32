"""The gentle flight from which `agile-control identify` fits a vehicle."""

import math

import numpy as np

from agile_control.config.vehicle import VehicleConfig
from agile_control.model import GRAVITY
from agile_control.reference.agility import Agility
from agile_control.reference.minimum_snap import resting_at_ends, smoothest_curve
from agile_control.reference.piecewise import Array
from agile_control.reference.trajectory import Trajectory

_HEIGHT = 1.5  # m, the middle of a 6 x 6 x 3 m room
_REACH = (2.0, 2.0, 0.7)  # m
_STEP = 0.04  # s
_SHARE = 0.15  # of the vehicle's angular acceleration


def excitation(vehicle: VehicleConfig) -> Trajectory:
    """Sweeps for drag and lift, a climb and fall, then wobbles for inertia and motor lag.

    It yaws while it wobbles: only the gyroscopic coupling tells the inertia about z from the
    torque coefficient.
    """
    agility = Agility(vehicle)
    spare = min(agility.thrust - GRAVITY, GRAVITY)
    sweep = math.sqrt(0.6 * spare / _REACH[0])
    climb = math.sqrt(0.4 * spare / _REACH[2])
    shake = 0.25 * spare  # m/s^2
    wobble = min(math.sqrt(_SHARE * agility.tilt_acceleration * GRAVITY / shake), 12.0)
    bounce = min(0.6 / vehicle.motor_time_constant, 18.0)
    wag = 4.0  # rad/s

    times = np.arange(0, 38 + _STEP / 2, _STEP)
    flat = np.zeros((len(times), 4))
    for axis, start, end, amplitude, rate in (
        (0, 0, 17, _REACH[0], sweep),
        (1, 0, 17, _REACH[1], 0.78 * sweep),
        (2, 13, 24, _REACH[2], climb),
        (0, 22, 31, shake / wobble**2, wobble),
        (1, 22, 31, shake / (0.83 * wobble) ** 2, 0.83 * wobble),
        (2, 30, 38, 1.6 * shake / bounce**2, bounce),
        (3, 20, 33, min(1.5 * _SHARE * agility.yaw_acceleration / wag**2, 0.6), wag),
    ):
        flat[:, axis] += amplitude * _window(times, start, end) * np.sin(rate * (times - start))
    path = smoothest_curve(times, resting_at_ends(flat[:, :3], 4)).plus([0, 0, _HEIGHT])
    return Trajectory(
        path, smoothest_curve(times, resting_at_ends(flat[:, 3:], 3)), "track:identify"
    )


def _window(times: Array, start: float, end: float) -> Array:
    """Rises from 0 to 1 and falls again, each over a quarter of its length, smooth to snap."""
    u = np.clip(4 * np.minimum(times - start, end - times) / (end - start), 0, 1)
    return np.asarray(u**5 * np.polyval([70, -315, 540, -420, 126], u))
